"""What the `curb` command prints. Users' text is never read as markup."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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
    Console(soft_wrap=True).print(_lines(message))


def warn(message: str) -> None:
    Console(stderr=True, soft_wrap=True).print(_lines(message), style="yellow")


def _lines(message: str) -> Text:
    return Text("\n".join(map(printable, message.split("\n"))))


def show(table: "Table") -> None:
    shown = RichTable(title=Text(printable(table.title)), box=box.SIMPLE_HEAD)
    for place, name in enumerate(table.header):
        shown.add_column(
            Text(printable(name)), justify="right" if place else "left", overflow="fold"
        )
    for row in table.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(shown)
    for note in table.notes:
        say(printable(note))


@contextmanager
def forecast(name: str) -> Iterator[Callable[[float, float, bool], None]]:
    """A function that shows the share done and the seconds left, and whether those are all."""
    console, name = Console(stderr=True), printable(name)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[left]}"),
    )
    began, logged = time.monotonic(), -LOG_EVERY

    with bars.Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(name, total=1, left="starting")

        def advance(share: float, seconds: float, whole: bool) -> None:
            nonlocal logged
            elapsed = time.monotonic() - began
            left = f"{'' if whole else 'at least '}{timedelta(seconds=round(seconds))} left"
            bar.update(task, completed=share, left=left)
            if not console.is_terminal and (elapsed > logged + LOG_EVERY or share == 1):
                console.print(Text(f"{name}: {math.floor(100 * share)}%, {left}"))
                logged = elapsed

        yield advance


@contextmanager
def stages() -> Iterator[Callable[[str, int, int], None]]:
    """A `forecast` for each stage in turn. The function takes its name, the work done, and all."""
    current, began, advance = "", 0.0, None
    with ExitStack() as bar:

        def report(stage: str, done: int, total: int) -> None:
            nonlocal current, began, advance
            if advance is None or stage != current:
                bar.close()
                current, began = stage, time.monotonic()
                advance = bar.enter_context(forecast(stage))
            seconds = (time.monotonic() - began) * (total - done) / max(done, 1)
            advance(done / max(total, 1), seconds, True)

        yield report
