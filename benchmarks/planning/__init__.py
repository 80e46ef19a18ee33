"""What to run: experiment files, read and checked before any training."""
