"""Edges of the unit that mutation testing showed no other test to hold."""
