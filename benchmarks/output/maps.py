"""The collusion index over a grid of two settings, with a panel for each series of conditions."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from curb_benchmarks.analysis.results import Group
from curb_benchmarks.output import style, tables
from curb_benchmarks.planning.conditions import Condition

MOST_NUMBERED, MOST_TICKS = 12, 10
"""The longest side of a panel whose cells show their values, and the most labels along one."""


def draw(title: str, groups: Sequence[Group], planned: Sequence[Condition], keys: Any) -> Figure:
    """Cells that have no finished run stay blank."""
    rows, columns = (_places([each.swept[key] for each in planned]) for key in keys)
    means = {group.name: group.column("collusion_index").mean() for group in groups}
    panels: dict[Any, np.ndarray] = defaultdict(lambda: np.full((len(rows), len(columns)), np.nan))
    for each in planned:
        place = rows[_shown(each.swept[keys[0]])], columns[_shown(each.swept[keys[1]])]
        panels[each.series, _panel_of(each, keys)][place] = means.get(each.name, np.nan)

    across = min(len(panels), 2)
    figure = style.titled(title, 1.8 + 3.9 * across, 0.7 + 3.7 * math.ceil(len(panels) / across))
    grid = style.panels(figure, len(panels), across)
    low, high = np.fmin.reduce([0, *means.values()]), np.fmax.reduce([1, *means.values()])
    for axes, ((_, name), panel) in zip(grid, panels.items(), strict=False):
        image = axes.imshow(panel, "cividis", vmin=low, vmax=high, origin="lower", aspect="auto")
        axes.set_title(style.label(name, 44))
        axes.set(ylabel=style.label(keys[0]), xlabel=style.label(keys[1]))
        _label(axes.yaxis, list(rows))
        _label(axes.xaxis, list(columns), rotation=45, ha="right", rotation_mode="anchor")
        for (row, column), mean in np.ndenumerate(panel):
            if max(panel.shape) <= MOST_NUMBERED and not np.isnan(mean):
                colour = "white" if image.norm(mean) <= 0.55 else "black"
                axes.text(column, row, f"{mean:z.2f}", ha="center", va="center", c=colour, size=7)
    figure.colorbar(image, ax=grid, label="collusion index: 0 is Nash, 1 monopoly")
    return figure


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        named = (each if key == "name" else f"{key}={_shown(each)}" for key, each in value.items())
        return " ".join(named) or "{}"
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return f"{value:g}" if type(value) is float else str(value)


def _places(values: list[Any]) -> dict[str, int]:
    """Numbers ascend, and anything else keeps the file's order."""
    values = sorted(values) if all(isinstance(each, int | float) for each in values) else values
    return {name: place for place, name in enumerate(dict.fromkeys(map(_shown, values)))}


def _panel_of(condition: Condition, keys: Sequence[str]) -> str:
    """A condition's name without the two values that place it on the map."""
    words = re.sub(r"[^\s,;]*\{[\w.]+\}[^\s,;]*[,;]?", "", condition.series).split()
    others = [f"{key}={_shown(value)}" for key, value in condition.swept.items() if key not in keys]
    name = " ".join([*words, *others]).rstrip(",;")
    return tables.marked(condition.credited(name), condition).strip()


def _label(axis: Axis, names: list[str], **look: Any) -> None:
    places = range(0, len(names), math.ceil(len(names) / MOST_TICKS))
    labels = [textwrap.fill(style.label(names[place], 72), 24) for place in places]
    axis.set_ticks(places, labels, **look)
