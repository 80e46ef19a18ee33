"""Many copies of a seat, or of a whole market, stepped at once."""
