"""Forcing one firm to deviate, and following what the policies then do."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from curb_agents.diagnostics.dynamics import Dynamics
from curb_envs import Market
from curb_envs.support import checks


@dataclass(frozen=True, eq=False)
class Deviation:
    """The response to a forced deviation. Money is the deviator's, discounted, in currency.

    Attributes:
        temptation: What the forced periods would add if rivals did not react.
        retaliation: What the rivals' reaction costs, given the deviator's own actions.
        gain: The value of deviating less the value of not deviating.
        paid: Whether `gain` is positive; `lost`, whether it is negative.
        deterred: Whether it lost, and the rivals' reaction alone outweighs the temptation.
        depth: How far a rival goes beyond its most aggressive price or quantity on the cycle.
        length: The periods played off the cycle after the deviation; None if play never returns.
        actions: `[period, firm]`. Period 0 is the last before the deviation.
        values: The prices or quantities of those actions; `profits`, what they earn.
    """

    firm: int
    temptation: float
    retaliation: float
    gain: float
    paid: bool
    lost: bool
    deterred: bool
    depth: float
    length: float | None
    actions: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    profits: np.ndarray = field(repr=False)


def checked_deviation(
    market: Market, firm: int, action: int | None, periods: int, horizon: int
) -> tuple[int, int | None, int, int]:
    firm = checks.integer("firm", firm, at_most=market.n_firms - 1)
    if action is not None:
        action = checks.integer("action", action, at_most=market.shape[firm] - 1)
    periods = checks.integer("periods", periods, at_least=1, at_most=100_000)
    return firm, action, periods, checks.integer("horizon", horizon, at_least=1, at_most=100_000)


def judged(temptation: float, retaliation: float, gain: float, tolerance: float) -> dict[str, Any]:
    """The fields of a `Deviation` that follow from its three sums."""
    lost = bool(gain < -tolerance)
    return {
        "temptation": float(temptation),
        "retaliation": float(retaliation),
        "gain": float(gain),
        "paid": bool(gain > tolerance),
        "lost": lost,
        "deterred": lost and bool(retaliation > max(temptation, 0) + tolerance),
    }


def deviate(
    dynamics: Dynamics,
    cycle: list[int],
    firm: int,
    action: int | None,
    periods: int,
    at: int,
    horizon: int,
) -> Deviation:
    """See `Diagnosis.deviate`."""
    market, n_firms = dynamics.market, dynamics.market.n_firms
    firm, action, periods, horizon = checked_deviation(market, firm, action, periods, horizon)
    at = checks.integer("at", at, at_most=len(cycle) - 1)

    state, forced = cycle[at], []
    for _ in range(periods):
        actions = dynamics.policies[:, state].copy()
        actions[firm] = market.best_response(firm, actions) if action is None else action
        forced.append(actions)
        state = int(dynamics.after(state, dynamics.strides @ actions))
    total = periods + max(dynamics.horizon(firm), horizon)
    played = np.vstack([forced, dynamics.policies.T[dynamics.path(state, total - periods)]])
    undisturbed = dynamics.policies.T[dynamics.path(cycle[at], total)]
    unanswered = undisturbed.copy()
    unanswered[:, firm] = played[:, firm]

    weights = dynamics.discounts[firm] ** np.arange(total)
    actual, usual, alone = (
        weights * dynamics.profits[path @ dynamics.strides, firm]
        for path in (played, undisturbed, unanswered)
    )
    temptation, retaliation = (alone - usual)[:periods].sum(), (alone - actual).sum()
    gain = (actual - usual).sum()

    on_cycle = dynamics.joint[cycle]
    joint = np.append(on_cycle[at - 1], played @ dynamics.strides)
    levels = dynamics.env.game.ledger[:, n_firms : 2 * n_firms]
    sign, rivals = 1 if market.aggressive == "high" else -1, np.arange(n_firms) != firm
    harshest, usual_harshest = ((sign * levels[rows]).max(axis=0) for rows in (joint, on_cycle))
    once, loop = dynamics.orbit(state)
    off_cycle = np.flatnonzero(~np.isin(dynamics.joint[once], on_cycle))

    shown = joint[: horizon + 1]
    return Deviation(
        firm=firm,
        **judged(temptation, retaliation, gain, dynamics.tolerance),
        depth=max(float((harshest - usual_harshest)[rivals].max()), 0.0),
        length=len(off_cycle) if loop[0] in cycle else None,
        actions=np.column_stack(np.unravel_index(shown, market.shape)),
        values=levels[shown],
        profits=dynamics.profits[shown],
    )
