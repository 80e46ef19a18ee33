"""Training: a run's state and record, and the engines that advance it."""
