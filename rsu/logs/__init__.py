"""Logs: recording, reading, replaying and the safety check."""
