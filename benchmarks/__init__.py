"""Experiments as data, sweeps over them, and their results and figures."""
