"""Searches for lies that pay, in pairs, rounds and streams. They run the policy's own code."""
