"""`python -m curb_benchmarks` starts the `curb` command, as a program and not as an import."""

import runpy

if __name__ == "__main__":
    runpy.run_module("curb_cli", run_name="__main__")
