"""The paper: its game of two vehicles, as pure functions on ticks."""
