"""The analysis of what agents learned, and the paper's theory as running code."""
