"""The running unit: the thin shell that gives it a broker, a clock and a disk."""
