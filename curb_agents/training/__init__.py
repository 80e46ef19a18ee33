"""A run: its state, its curves and its result."""
