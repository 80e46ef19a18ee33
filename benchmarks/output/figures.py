"""The figures of an experiment. Outcomes are two-peaked, so every seed's final value is shown."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from curb_agents import Diagnosis, Verdict
from curb_agents.output import panels, style
from curb_benchmarks.analysis.results import Group
from curb_benchmarks.output import tables
from curb_benchmarks.planning.conditions import Condition, map_axes
from curb_envs import Market

MOST_NUMBERED, MOST_TICKS = 12, 10
"""The longest side of a panel whose cells show their values, and the most labels along one."""
_MARKS = {
    Verdict.PUNISHMENT: ("o", style.COLOURS[2]),
    Verdict.NO_PUNISHMENT: ("s", style.COLOURS[4]),
    Verdict.COMPETITIVE: ("^", style.COLOURS[1]),
    Verdict.UNDECIDED: ("x", style.GREY),
}


def curves(title: str, groups: Sequence[Group]) -> Figure:
    """The collusion index through training, beside the final values."""
    names = [style.label(group.label, 38) for group in groups]
    n_columns = 3 if max(map(len, names)) <= 28 else 2
    figure = style.titled(title, 7.2, 3.4 + 0.2 * (len(groups) // n_columns))
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 1])
    lines = []
    for place, (group, look) in enumerate(zip(groups, style.line_styles(), strict=False)):
        runs = [(each.curves.steps, each.curves.collusion_index) for each in group.records]
        lines.append(panels.training(left, runs, **look))
        ends = group.column("collusion_index")
        across = place + style.jitter(len(ends))
        right.plot(across, ends, ".", ms=4, alpha=0.6, color=look["color"])
        right.hlines(ends.mean(), place - 0.4, place + 0.4, linewidth=1.4, **look)
    style.mark_benchmarks(left, named=False)
    style.mark_benchmarks(right)
    left.set(ylabel="collusion index")
    right.set(xlabel="final, each seed", xticks=[])
    figure.legend(lines, names, loc="outside lower center", ncols=min(len(groups), n_columns))
    return figure


def finals(title: str, groups: Sequence[Group]) -> Figure:
    """Each seed's final collusion index, with the mean and its 95% interval."""
    figure = style.titled(title, 7.2, 1.3 + 0.28 * len(groups))
    axes, ends = figure.subplots(), [group.column("collusion_index") for group in groups]
    panels.finals(axes, [group.label for group in groups], ends, "collusion index")
    style.mark_benchmarks(axes, upright=True)
    return figure


def verdicts(title: str, groups: Sequence[Group]) -> Figure:
    """Each seed's final collusion index by its verdict, beside any `random_index` of its market."""
    figure = style.titled(title, 7.2, 1.9 + 0.42 * len(groups))
    axes, lines = figure.subplots(), {}
    for place, group in enumerate(groups):
        ends, heights = group.column("collusion_index"), place + style.jitter(len(group.records))
        found = np.array([each.row.get("verdict", Verdict.UNDECIDED) for each in group.records])
        for verdict, (mark, colour) in _MARKS.items():
            points = ends[found == verdict], heights[found == verdict]
            lines[str(verdict)] = axes.plot(*points, mark, ms=4, alpha=0.8, color=colour)[0]
        if not np.isnan(chance := group.column("random_index").mean()):
            lines["random play"] = axes.plot([chance] * 2, [place - 0.4, place + 0.4], "k")[0]
    style.name_rows(axes, [group.label for group in groups])
    style.mark_benchmarks(axes, upright=True)
    axes.set(xlabel="final collusion index of each seed")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3)
    return figure


def heatmap(title: str, groups: Sequence[Group], planned: Sequence[Condition]) -> Figure:
    """The mean final collusion index, by setting and treatment. `planned` has empty cells too."""
    rows = list(dict.fromkeys(condition.setting for condition in planned))
    # A cell that its file keeps out has no settings, and so takes the label of the others.
    labels = {c.treatment: c.remedy for c in planned if c.settings}
    column_of = [c.remedy if c.settings else labels.get(c.treatment, c.remedy) for c in planned]
    columns = list(dict.fromkeys(column_of))
    places = {
        condition.name: (rows.index(condition.setting), columns.index(column))
        for condition, column in zip(planned, column_of, strict=True)
    }
    means = np.full((len(rows), len(columns)), np.nan)
    for group in groups:
        means[places[group.name]] = group.column("collusion_index").mean()
    figure = style.titled(title, 3.6 + 0.7 * len(columns), 2 + 0.28 * len(rows))
    axes = figure.subplots()
    image = axes.imshow(abs(means), cmap="cividis", vmin=0, vmax=1, aspect="auto")
    for condition in planned:
        mean = means[places[condition.name]]
        text = "" if np.isnan(mean) else f"{mean:z.2f}"
        colour = "white" if abs(mean) <= 0.55 else "black"
        text, colour = ("n/a", style.GREY) if condition.inapplicable else (text, colour)
        axes.text(*places[condition.name][::-1], text, ha="center", va="center", color=colour)
    if any(condition.inapplicable for condition in planned):
        figure.supxlabel(f"n/a: {tables.DOES_NOT_APPLY}", fontsize=8, color=style.GREY)
    style.name_rows(axes, rows)
    names = [style.label(name, 24) for name in columns]
    axes.set_xticks(range(len(columns)), names, rotation=30, ha="right")
    bar = figure.colorbar(image, label="mean final index,\nas a distance from Nash")
    bar.set_ticks([0, 0.5, 1], labels=["0 Nash", "0.5", "1 monopoly"])
    return figure


def deviation(title: str, groups: Sequence[Group]) -> Figure:
    """Prices or quantities after firm 0 is made to play its static best response once."""
    named = [
        (group.label, group.market, np.array(paths))
        for group in groups
        if (paths := [each.response for each in group.records if each.response is not None])
    ]
    return responses(title, named) if named else finals(title, groups)


def table(spreads: tables.Table) -> Figure:
    """Means and standard deviations, set as a picture."""
    title, header, rows, _ = spreads
    figure = style.titled(title, 7.2, 0.7 + 0.26 * len(rows))
    axes = figure.subplots()
    axes.axis("off")
    cells = [[style.label(text, 28) for text in row] for row in rows]
    axes.table(cells, colLabels=header, cellLoc="left", colLoc="left", edges="B", loc="center")
    return figure


@style.styled()
def draw(kind: str, title: str, groups: Sequence[Group], planned: Sequence[Condition]) -> Figure:
    if kind in tables.SPREADS:
        return table(tables.SPREADS[kind](title, groups))
    if plain := {
        "curves": curves,
        "finals": finals,
        "verdicts": verdicts,
        "deviation": deviation,
    }.get(kind):
        return plain(title, groups)
    # A leaderboard's rows are always its settings.
    if kind == "heatmap" and (keys := map_axes(planned)):
        return maps(title, groups, planned, keys)
    return heatmap(title, groups, planned)


@style.styled()
def responses(title: str, named: Sequence[tuple[str, Market, np.ndarray]]) -> Figure:
    """A panel for each name, from `paths[run, period, firm]` in which firm 0 deviates."""
    columns = 2 if len(named) == 4 else min(len(named), 3)
    figure = style.titled(title, 7.2, 0.8 + 2.5 * math.ceil(len(named) / columns))
    same = len({market.action_name for _, market, _ in named}) == 1
    grid = style.grid_of(figure, len(named), columns, sharey=same)
    for place, (axes, (name, market, paths)) in enumerate(zip(grid, named, strict=True)):
        lines = panels.response(axes, paths, firm=0)
        last = place % columns == columns - 1 or place == len(named) - 1
        style.mark_benchmarks(axes, market.mean_actions, named=last)
        axes.set_title(style.label(name, 30))
        axes.set_ylabel("" if same and place % columns else market.action_name)
    figure.legend(handles=lines, loc="outside lower center", ncols=2)
    return figure


@style.styled()
def policies(title: str, report: Diagnosis) -> Figure:
    """Each firm's strategy, beside one colour bar."""
    figure = style.titled(title, 0.9 + 3.1 * report.market.n_firms, 3.4)
    grid = figure.subplots(1, report.market.n_firms, sharey=True)
    for firm, (axes, policy) in enumerate(zip(grid, report.policies, strict=True)):
        mesh = panels.strategy(axes, report.env, policy, firm, report.states[0], report.cycle)
        axes.label_outer()
    figure.colorbar(mesh, ax=grid, label=f"next {report.market.action_name}")
    return figure


def maps(title: str, groups: Sequence[Group], planned: Sequence[Condition], keys: Any) -> Figure:
    """The index over two swept `keys`, with a panel for each series. Unfinished cells are blank."""
    rows, columns = (_places([each.swept[key] for each in planned]) for key in keys)
    means = {group.name: group.column("collusion_index").mean() for group in groups}
    series: dict[Any, np.ndarray] = defaultdict(lambda: np.full((len(rows), len(columns)), np.nan))
    for each in planned:
        place = rows[_shown(each.swept[keys[0]])], columns[_shown(each.swept[keys[1]])]
        series[each.series, _panel_of(each, keys)][place] = means.get(each.name, np.nan)

    across = min(len(series), 2)
    figure = style.titled(title, 1.8 + 3.9 * across, 0.7 + 3.7 * math.ceil(len(series) / across))
    grid = style.grid_of(figure, len(series), across)
    low, high = np.fmin.reduce([0, *means.values()]), np.fmax.reduce([1, *means.values()])
    for axes, ((_, name), panel) in zip(grid, series.items(), strict=False):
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
    return condition.credited(name).strip()


def _label(axis: Axis, names: list[str], **look: Any) -> None:
    places = range(0, len(names), math.ceil(len(names) / MOST_TICKS))
    labels = [textwrap.fill(style.label(names[place], 72), 24) for place in places]
    axis.set_ticks(places, labels, **look)
