"""The repeated game: its rules as arrays, and the environments that play it."""
