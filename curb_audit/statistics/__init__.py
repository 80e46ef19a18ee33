"""From events to findings: the test of each pair, its response path, and the check of controls."""
