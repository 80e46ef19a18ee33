"""Other libraries' learners, one module to a library. Each needs its extra."""
