"""Experiments as data, sweeps over them, their results and figures, and the `curb` command."""
