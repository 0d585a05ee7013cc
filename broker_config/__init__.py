"""Broker configurations, shipped as data files."""
