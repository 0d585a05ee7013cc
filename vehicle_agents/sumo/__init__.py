"""Vehicles with length and inertia that keep slots, with Eclipse SUMO as their stack."""
