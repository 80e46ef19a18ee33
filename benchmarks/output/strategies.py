"""Pictures of what was learned: the response to a deviation, and the policies themselves."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from curb_agents import Diagnosis
from curb_benchmarks.output import style
from curb_envs import Market


def responses(title: str, panels: Sequence[tuple[str, Market, np.ndarray]]) -> Figure:
    """A panel for each name, from `paths[run, period, firm]` in which firm 0 deviates."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    with style.styled():
        figure = Figure(figsize=(7.2, min(0.8 + 2.5 * rows, 200)))
        same = len({market.action_name for _, market, _ in panels}) == 1
        grid = figure.subplots(rows, columns, sharey=same, squeeze=False).ravel()
        for place, (name, market, paths) in enumerate(panels):
            axes, periods = grid[place], np.arange(paths.shape[1])
            lines = [
                style.band(axes, periods, paths[..., 0], color=style.COLOURS[2], marker="."),
                style.band(
                    axes, periods, paths[..., 1:].mean(axis=2), color=style.COLOURS[1], ls="--"
                ),
            ]
            last = place % columns == columns - 1 or place == len(panels) - 1
            levels = (float(b.actions.mean()) for b in (market.nash, market.monopoly))
            style.mark_benchmarks(axes, next(levels), next(levels), named=last)
            axes.set(title=style.label(name, 30), xlabel="period", xticks=periods[::5])
            axes.set_ylabel("" if same and place % columns else market.action_name)
        for axes in grid[len(panels) :]:
            axes.remove()
        figure.legend(
            lines, ["firm 0, which deviates", "rivals"], loc="outside lower center", ncols=2
        )
        figure.suptitle(style.heading(title))
    return figure


def policies(title: str, report: Diagnosis) -> Figure:
    """Each firm's next action after each last action of firms 0 and 1, with the cycle ringed.

    Other firms, and earlier periods, are held where the cycle has them.
    """
    market, game = report.market, report.env.game
    first, second = np.indices(market.shape[:2])
    shifts = (first - report.cycle[0][0]) * game.strides[0]
    shifts += (second - report.cycle[0][1]) * game.strides[1]
    states = report.states[0] + shifts * (game.memory.depth > 0)
    with style.styled():
        figure = Figure(figsize=(0.9 + 3.1 * market.n_firms, 3.4))
        grid = figure.subplots(1, market.n_firms, sharey=True)
        x, y = market.grids[:2]
        values = np.concatenate(market.grids)
        for firm, axes in enumerate(grid):
            answers = market.grids[firm][report.policies[firm][states]]
            mesh = axes.pcolormesh(
                x, y, answers.T, cmap="cividis", vmin=values.min(), vmax=values.max()
            )
            for joint in report.cycle:
                axes.plot(x[joint[0]], y[joint[1]], "o", mfc="none", mec=style.COLOURS[2], mew=2)
            axes.set(title=f"firm {firm}", xlabel=f"firm 0's last {market.action_name}")
        grid[0].set_ylabel(f"firm 1's last {market.action_name}")
        figure.colorbar(mesh, ax=grid, label=f"next {market.action_name}")
        figure.suptitle(style.heading(title))
    return figure
