"""What every package leans on: checks of input, and the use of numba."""
