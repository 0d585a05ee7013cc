"""The formats that a log can be in, one module each."""
