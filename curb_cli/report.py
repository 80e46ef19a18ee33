"""`curb report`"""

from curb_cli.options import Folder


def report(folder: Folder) -> None:
    """Make one self-contained HTML page from stored results."""
    from curb_benchmarks.output import terminal
    from curb_benchmarks.output.report import write_page

    terminal.say(f"Saved {write_page(folder, terminal.warn)}")
