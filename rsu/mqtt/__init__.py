"""Endpoints and connections, for everybody who speaks to a broker."""
