"""`curb claims`"""

from curb_cli.options import Folder


def claims(folder: Folder) -> None:
    """Judge published claims against stored results, as Markdown."""
    from curb_benchmarks.analysis.claims import judge
    from curb_benchmarks.output import tables, terminal

    for table in judge(folder, terminal.warn):
        terminal.say(f"### {table.title}\n\n{tables.markdown(table)}\n")
