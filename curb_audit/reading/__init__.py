"""From a file or a data frame to clean rows, with a note of every guess and every exclusion."""
