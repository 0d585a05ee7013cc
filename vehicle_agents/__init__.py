"""Vehicles: a client library, strategies, and fleets that run live or in virtual time."""
