"""What the `curb` command prints. Users' text is never read as markup."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from curb_agents.output.text import printable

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
def progress(name: str) -> Iterator[Callable[[float], None]]:
    """A function that shows what share of some work is done, and the time left at that rate."""
    console, name, logged = Console(stderr=True), printable(name), -LOG_EVERY
    left = bars.TimeRemainingColumn()
    title = bars.TextColumn("{task.description}", markup=False)
    columns = title, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), left
    with bars.Progress(
        *columns, console=console, speed_estimate_period=3600, disable=not console.is_terminal
    ) as bar:
        number = bar.add_task(name, total=1)

        def advance(share: float) -> None:
            nonlocal logged
            bar.update(number, completed=share)
            (task,) = bar.tasks
            if not console.is_terminal and (time.monotonic() > logged + LOG_EVERY or share == 1):
                console.print(Text(f"{name}: {int(100 * share)}%, {left.render(task)} left"))
                logged = time.monotonic()

        yield advance


@contextmanager
def stages() -> Iterator[Callable[[str, int, int], None]]:
    """The `progress` of each stage in turn. The function takes its name, the work done, and all."""
    current, advance = "", None
    with ExitStack() as bar:

        def report(stage: str, done: int, total: int) -> None:
            nonlocal current, advance
            if advance is None or stage != current:
                bar.close()
                current, advance = stage, bar.enter_context(progress(stage))
            advance(done / max(total, 1))

        yield report
