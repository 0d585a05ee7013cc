"""Experiments on whole streams of traffic: who gains by lying, and grids of runs."""
