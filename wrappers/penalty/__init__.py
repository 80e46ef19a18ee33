"""The first half of CURB: measuring retaliation, and charging for it."""
