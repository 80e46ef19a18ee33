"""`curb claims`"""

from pathlib import Path

from curb_cli import options


def claims(folder: Path = options.FOLDER) -> None:
    """Check published claims against your saved results, and print Markdown tables."""
    from curb_benchmarks.analysis.claims import judge
    from curb_benchmarks.output import tables, terminal
    from curb_benchmarks.text import inline

    for table in judge(folder, terminal.warn):
        terminal.say(f"### {inline(table.title)}\n\n{tables.markdown(table)}\n")
