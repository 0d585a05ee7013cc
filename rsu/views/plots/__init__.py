"""Pictures of a pair and of a sweep, drawn with Matplotlib and no display."""
