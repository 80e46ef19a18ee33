"""Gymnasium seats under a remedy, against rivals that may learn."""
