"""Text and pictures of recent play. `rows` are rows of a game's ledger, oldest first."""

from typing import Any

import numpy as np

from curb_envs.markets.market import Market

METADATA: dict[str, Any] = {"render_modes": ["human", "ansi", "rgb_array"], "render_fps": 4}
PERIODS = 40


def text(market: Market, rows: np.ndarray, period: int) -> str:
    if len(rows) == 0:
        return f"{market.name}: no period played yet"
    n = market.n_firms
    profits, values = rows[-1, :n], rows[-1, n : 2 * n]
    index = market.collusion_index(profits)
    lines = [
        f"  firm_{firm}  {market.action_name} {values[firm]:.4f}  profit {profits[firm]:.4f}"
        for firm in range(n)
    ]
    return "\n".join([f"{market.name}, period {period}: collusion index {index:.2f}", *lines])


def image(market: Market, rows: np.ndarray, period: int) -> np.ndarray:
    # Imported here so that training never pays for matplotlib.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.2), dpi=100, layout="constrained")
    axes = figure.subplots()
    periods = np.arange(period - len(rows), period) + 1
    for firm in range(market.n_firms):
        values = rows[:, market.n_firms + firm]
        axes.step(periods, values, ".-", where="mid", label=f"firm_{firm}")
    for name, benchmark, style in (("Nash", market.nash, "--"), ("monopoly", market.monopoly, ":")):
        axes.axhline(benchmark.actions.mean(), color="0.4", linestyle=style, label=name)
    values = np.concatenate(market.grids)
    pad, last = 0.05 * np.ptp(values), max(period, PERIODS)
    axes.set(xlabel="period", xlim=(last - PERIODS, last + 1))
    axes.set(ylabel=market.action_name, ylim=(values.min() - pad, values.max() + pad))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
