"""Figures and text, for notebooks and for the command. Matplotlib is imported only to draw."""
