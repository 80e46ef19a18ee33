"""What every figure shares: colours, benchmarks, bands, and saving."""

import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from curb_agents.archives import replacing
from curb_benchmarks.text import printable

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
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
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


def panels(figure: Figure, count: int, across: int, sharey: bool = False) -> np.ndarray:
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
    if len(runs) > 1:
        error = runs.std(axis=0, ddof=1) / math.sqrt(len(runs))
        axes.fill_between(x, mean - error, mean + error, color=style["color"], alpha=0.18, lw=0)
    return axes.plot(x, mean, linewidth=1.4, **style)[0]


def mark_benchmarks(
    axes: Axes, nash: float = 0.0, monopoly: float = 1.0, upright: bool = False, named: bool = True
) -> None:
    for name, value in (("Nash", nash), ("monopoly", monopoly)):
        draw = axes.axvline if upright else axes.axhline
        draw(value, color=GREY, linewidth=0.7, linestyle=(0, (4, 3)), zorder=0)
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
