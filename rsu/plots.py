"""A released path with no public name. The code is in `rsu.views.plots`."""
