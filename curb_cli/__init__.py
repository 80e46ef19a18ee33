"""The `curb` command. A subcommand imports the library only when it runs, so help is quick."""

import atexit
import functools
import gc
import io
import os
import sys
import warnings
from concurrent.futures import BrokenExecutor

import typer

from curb_cli import audit, claims, diagnose, report, reproduce, run, speed
from curb_cli.options import ListsNames, option

app = typer.Typer(
    help="Study and stop collusion between learning pricing agents.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.command(cls=ListsNames)(run.run)
app.command(epilog=reproduce.NAMES)(reproduce.reproduce)
app.command()(report.report)
app.command()(claims.claims)
app.command()(diagnose.diagnose)
app.command()(speed.speed)
app.command()(audit.audit)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"curb {version('curb-marl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = option("Print the version and stop.", "--version", callback=_show_version),
) -> None:
    pass


def main() -> None:
    """Run the command. Bad input ends with a message, not a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A terminal without λ is no error.
    os.environ.pop("MPLBACKEND", None)  # A notebook's may not be installed, and we only save files.
    # Imports and compilation make many objects that last, which the collector would keep visiting.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    once = functools.cache(_tell)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: once(f"Warning: {message}")
            app(prog_name="curb")
    except (ValueError, ModuleNotFoundError) as error:
        _fail(2, str(error))
    except FileNotFoundError as error:
        _fail(2, f"{error.filename} does not exist: check the path.")
    except BrokenExecutor as error:
        _fail(1, f"{error} Finished runs are kept: run the same command to go on.")
    except OSError as error:
        _fail(
            1,
            f"{error}. Finished runs are kept: make room, check the folder's permissions or "
            "choose another --out, and run the same command to go on.",
        )


def _tell(message: str) -> None:
    from curb_benchmarks.output import terminal

    terminal.warn(message)


def _fail(status: int, message: str) -> None:
    _tell(f"Error: {message}")
    sys.exit(status)
