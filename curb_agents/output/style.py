"""What every figure shares: colours, benchmarks, bands, and saving."""

import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from curb_agents.archives import replacing
from curb_agents.output.text import printable

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
GREY = "0.45"


@contextmanager
def styled() -> Iterator[None]:
    """Draw inside this. Names stay text: a dollar sign does not start a formula."""
    look: Any = {
        "text.parse_math": False,
        "text.usetex": False,
        "axes.formatter.use_mathtext": False,
        "font.size": 9,
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.edgecolor": "none",
        "legend.framealpha": 0.9,
        "figure.constrained_layout.use": True,
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def label(text: str, width: int = 48) -> str:
    """A long name loses its middle, since the names of a grid differ at their ends."""
    text, end = printable(text), width // 2
    return text if len(text) <= width else f"{text[: width - end - 1]}…{text[-end:]}"


def titled(title: str, width: float, height: float) -> Figure:
    """An empty figure, of a size in inches that can still be saved."""
    figure = Figure(figsize=(min(width, 100), min(height, 200)))
    figure.suptitle(textwrap.fill(label(title, 140), 70))
    return figure


def grid_of(figure: Figure, count: int, across: int, sharey: bool = False) -> np.ndarray:
    grid = figure.subplots(math.ceil(count / across), across, sharey=sharey, squeeze=False).ravel()
    for axes in grid[count:]:
        axes.remove()
    return grid[:count]


def line_styles() -> Iterator[dict[str, Any]]:
    for dash, colour in itertools.cycle(itertools.product(DASHES, COLOURS)):
        yield {"color": colour, "linestyle": dash}


def band(axes: Axes, x: np.ndarray, runs: np.ndarray, **style: Any) -> Any:
    """The mean of `runs[seed, x]`, with one standard error on each side."""
    mean = runs.mean(axis=0)
    (line,) = axes.plot(x, mean, linewidth=1.4, **style)
    if len(runs) > 1:
        error = runs.std(axis=0, ddof=1) / math.sqrt(len(runs))
        shade(line, mean - error, mean + error)
    return line


def shade(line: Any, low: np.ndarray, high: np.ndarray) -> None:
    line.axes.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.18, lw=0)


def jitter(count: int) -> np.ndarray:
    """Shifts that keep the points of one row apart."""
    return np.linspace(-0.3, 0.3, count + 2)[1:-1]


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def mark_benchmarks(
    axes: Axes, levels: Sequence[float] = (0, 1), upright: bool = False, named: bool = True
) -> None:
    """Lines at the `levels` of Nash and monopoly, if there are any."""
    for name, value in zip(("Nash", "monopoly"), levels, strict=False):
        if (gid := f"{name} {value}") in (line.get_gid() for line in axes.lines):
            continue  # An earlier result on these axes has marked it.
        draw = axes.axvline if upright else axes.axhline
        draw(value, color=GREY, linewidth=0.7, linestyle=(0, (4, 3)), zorder=0, gid=gid)
        if named and upright:
            place = axes.get_xaxis_transform()
            axes.text(value, 1, name, color=GREY, ha="center", va="bottom", transform=place)
        elif named:
            place = axes.get_yaxis_transform()
            axes.text(1.01, value, name, color=GREY, va="center", transform=place)


def encode(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    # Without a date, the same results give the same file.
    metadata = {"CreationDate": None} if kind == "pdf" else None
    with styled():
        figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write a PNG and a PDF, and return the path of the PNG."""
    for kind in ("png", "pdf"):
        with replacing(folder / f"{name}.{kind}") as file:
            file.write(encode(figure, kind))
        figure.set_layout_engine("none")  # Laying it out again would cost more than drawing it.
    return folder / f"{name}.png"
