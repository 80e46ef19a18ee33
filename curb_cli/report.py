"""`curb report`"""

from pathlib import Path

from curb_cli import options


def report(folder: Path = options.FOLDER) -> None:
    """Turn saved results into one HTML page that needs no other files."""
    from curb_benchmarks.output import terminal
    from curb_benchmarks.output.report import write_page

    terminal.say(f"Saved {write_page(folder, terminal.warn)}")
