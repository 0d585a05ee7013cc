"""Searches for lies that pay within one round. They run the policy's own code."""
