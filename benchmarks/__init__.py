"""Experiments as data, sweeps over them, their stored results and figures, and the `curb` command."""
