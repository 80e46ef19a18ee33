"""Draw the picture on each market's page: `python docs/draw_environments.py`.

Nothing is trained. The play that is shown follows fixed rules.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import curb_envs
from curb_envs import Market, MarketEnv

FOLDER = Path(__file__).parent / "figures" / "environments"
NAMES = ("bertrand", "cournot", "noisy_cournot", "platform", "homogeneous", "sequential", "auction")
PERIODS = 20
COOPERATIVE_PERIODS = 4


def play(env: MarketEnv) -> np.ndarray:
    """Each period's prices, quantities or bids, as `[period, firm]`.

    Firms start at monopoly, and then take turns to play their best response to the rival.
    """
    market = env.market
    joint = list(market.nearest(market.monopoly))
    env.reset(seed=0, options={"start": joint})
    rows = []
    for period in range(PERIODS):
        firm = period % 2
        if period >= COOPERATIVE_PERIODS:
            joint[firm] = market.best_response(firm, joint)
        *_, infos = env.step(dict(zip(env.agents, joint, strict=True)))
        rows.append([infos[agent][market.action_name] for agent in env.agents])
    return np.array(rows)


def draw_profit(figure: Figure, axes: Axes, market: Market) -> None:
    mesh = axes.pcolormesh(*market.grids, market.profits[..., 0].T, cmap="Blues")
    figure.colorbar(mesh, ax=axes)
    for name, benchmark, marker in (("Nash", market.nash, "o"), ("monopoly", market.monopoly, "D")):
        x, y = benchmark.actions
        axes.plot(x, y, marker, color="white", mec="black", ms=8, clip_on=False, label=name)
    axes.set_title("Expected profit of firm_0 in one period")
    axes.set(xlabel=f"{market.action_name} of firm_0", ylabel=f"{market.action_name} of firm_1")


def draw_play(axes: Axes, env: MarketEnv) -> None:
    market, periods = env.market, np.arange(1, PERIODS + 1)
    for agent, values in zip(env.possible_agents, play(env).T, strict=True):
        axes.step(periods, values, ".-", where="mid", label=agent)
    for name, benchmark, style in (("Nash", market.nash, "--"), ("monopoly", market.monopoly, ":")):
        label = f"{name} {market.action_name}"
        axes.axhline(benchmark.actions[0], color="0.4", linestyle=style, label=label)
    axes.set_title("From monopoly, best responses in turn")
    axes.set(xlabel="period", ylabel=market.action_name, xticks=range(0, PERIODS + 1, 5))


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        env = getattr(curb_envs, f"{name}_v0").parallel_env()
        figure = Figure(figsize=(9, 3.8), dpi=100, layout="constrained")
        left, right = figure.subplots(1, 2)
        draw_profit(figure, left, env.market)
        draw_play(right, env)
        figure.legend(loc="outside lower center", ncols=6, frameon=False)
        figure.savefig(FOLDER / f"{name.replace('_', '-')}.png")


if __name__ == "__main__":
    main()
