"""The second half of CURB: synthetic transitions in which defecting goes unpunished."""
