"""What the `curb` command prints. Users' text is never read as markup."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from curb_benchmarks.text import printable

if TYPE_CHECKING:
    from curb_benchmarks.output.tables import Table

LOG_EVERY = 10.0
"""Seconds between lines of progress where there is no terminal to redraw."""


def say(message: str) -> None:
    Console(soft_wrap=True).print(Text(message))


def warn(message: str) -> None:
    Console(stderr=True, soft_wrap=True).print(Text(printable(message), style="yellow"))


def show(table: "Table") -> None:
    shown = RichTable(title=Text(printable(table.title)), box=box.SIMPLE_HEAD)
    for place, name in enumerate(table.header):
        shown.add_column(Text(name), justify="right" if place else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(shown)


@contextmanager
def progress(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function that takes steps done, and shows the share finished and the time left."""
    console, name = Console(stderr=True), printable(name)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[left]}"),
    )
    began, logged, done = time.monotonic(), -LOG_EVERY, 0

    with bars.Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(name, total=total, left="starting")

        def advance(steps: int) -> None:
            nonlocal logged, done
            done, elapsed = done + steps, time.monotonic() - began
            left = f"{timedelta(seconds=round(elapsed * (total - done) / max(done, 1)))} left"
            bar.update(task, completed=done, left=left)
            if not console.is_terminal and (elapsed > logged + LOG_EVERY or done == total):
                console.print(Text(f"{name}: {done / total:.0%}, {left}"))
                logged = elapsed

        yield advance
