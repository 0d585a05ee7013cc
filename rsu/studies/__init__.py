"""Experiments: who gains by lying, grids of runs, and slots against signals."""
