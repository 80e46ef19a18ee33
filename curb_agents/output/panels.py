"""The pictures that a notebook and the command share, each on the `Axes` that it is given."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from curb_agents.diagnostics.intervals import estimate
from curb_agents.output import style
from curb_envs import MarketEnv, checks


@contextmanager
def drawing_on(ax: Any, width: float = 6.4, height: float = 3.4) -> Iterator[Axes]:
    """The user's `Axes`, or new ones that a notebook or `pyplot.show` will show."""
    if not isinstance(ax, Axes | None):
        raise checks.invalid("ax", ax, "pass one Axes of Matplotlib, or leave it out")
    if ax is None:
        from matplotlib import pyplot

        # The first figure sets a notebook's backend up, which leaving `styled` would undo.
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
    with style.styled():
        yield figure.add_subplot() if ax is None else ax


def training(axes: Axes, runs: Sequence[tuple[np.ndarray, np.ndarray]], **look: Any) -> Any:
    """The mean of each run's steps and values. One that stopped early keeps its last value."""
    steps = max((steps for steps, _ in runs), key=lambda ends: ends[-1])
    line = style.band(axes, steps, np.array([np.interp(steps, *run) for run in runs]), **look)
    axes.set_xlabel("steps")
    axes.set_xlim(left=0, auto=None)
    axes.xaxis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))
    return line


def finals(axes: Axes, names: Sequence[str], values: Sequence[np.ndarray], what: str) -> None:
    """A row for each name, with every seed's value, since outcomes often have two peaks."""
    for place, ends in enumerate(values):
        mean, low, high = estimate(ends)
        heights = place + style.jitter(len(ends))
        axes.plot(ends, heights, ".", ms=4, alpha=0.4, color=style.COLOURS[1], zorder=3)
        axes.plot([low, high], [place, place], color="black")
        axes.plot(mean, place, "|", ms=10, mew=1.6, color="black")
    style.name_rows(axes, names)
    axes.set(xlabel=f"final {what}: each seed, and the mean with its 95% interval")


def response(
    axes: Axes, paths: np.ndarray, firm: int, interval: Sequence[np.ndarray] = ()
) -> list[Any]:
    """The lines of `paths[run, period, firm]`, in which `firm` deviates in period 1.

    A single run may come with the two ends of its `interval`.
    """
    periods, lines = np.arange(paths.shape[1]), []
    looks: dict[str, Any] = {
        f"firm {firm}, which deviates": ([firm], {"color": style.COLOURS[2], "marker": "."}),
        "rivals": (np.arange(paths.shape[2]) != firm, {"color": style.COLOURS[1], "ls": "--"}),
    }
    for name, (firms, look) in looks.items():
        lines.append(style.band(axes, periods, paths[..., firms].mean(-1), label=name, **look))
        if interval:
            style.shade(lines[-1], *(end[:, firms].mean(-1) for end in interval))
    axes.set(xlabel="period", xticks=periods[::5])
    return lines


def strategy(
    axes: Axes, env: MarketEnv, policy: np.ndarray, firm: int, state: int, cycle: Sequence[Any]
) -> Any:
    """A firm's next action after each last action of firms 0 and 1, with the `cycle` ringed.

    All else that it remembers is held as in `state`. Returns what a colour bar needs.
    """
    market, game, name = env.market, env.game, env.market.action_name
    joint = env.actions_in(state % game.memory.n_signals)
    first, second = np.indices(market.shape[:2])
    shifts = (first - joint[0]) * game.strides[0] + (second - joint[1]) * game.strides[1]
    answers = market.grids[firm][policy[state + shifts * (game.memory.depth > 0)]]
    x, y = market.grids[:2]
    low, high = min(map(min, market.grids)), max(map(max, market.grids))
    mesh = axes.pcolormesh(x, y, answers.T, cmap="cividis", vmin=low, vmax=high)
    for joint in cycle:
        axes.plot(x[joint[0]], y[joint[1]], "o", mfc="none", mec=style.COLOURS[2], mew=2)
    axes.set(title=f"firm {firm}", xlabel=f"firm 0's last {name}", ylabel=f"firm 1's last {name}")
    return mesh


def strategy_by_signal(
    axes: Axes, env: MarketEnv, policy: np.ndarray, firm: int, state: int
) -> None:
    """A firm's next action where it sees a signal, such as the market's price, and not actions."""
    market, memory = env.market, env.game.memory
    signals = np.flatnonzero(env.on_move(firm))
    states = state + (signals - state % memory.n_signals) * (memory.depth > 0)
    seen, name = signals, "last signal, counted from the lowest"
    if market.movers is not None and market.n_firms == 2:
        outcomes = [(env.game.signal == each).argmax() for each in signals]
        seen = market.grids[1 - firm][[env.actions_in(each)[1 - firm] for each in outcomes]]
        name = f"the rival's last {market.action_name}"
    axes.plot(seen, market.grids[firm][policy[states]], "o-", color=style.COLOURS[1])
    axes.set(title=f"firm {firm}", xlabel=name, ylabel=f"next {market.action_name}")
    style.mark_benchmarks(axes, market.mean_actions)
