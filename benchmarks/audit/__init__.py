"""The audit on logs whose truth is known: `python -m curb_benchmarks.audit --help`."""
