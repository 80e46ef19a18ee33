"""From policies to a verdict, by exact computation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.cycle import Dynamics, discount_factor
from curb_agents.diagnostics.markov_play import Positions
from curb_agents.diagnostics.markov_report import ChainDiagnosis
from curb_agents.diagnostics.policies import (
    allowed_actions,
    as_shown,
    check_wrappers,
    discount_of,
    one_per_firm,
    tabulate,
)
from curb_agents.diagnostics.report import Diagnosis
from curb_agents.learners.rivals import is_rule
from curb_agents.training.freezing import BENT, delays_of, displays_of, injects_until, position_of
from curb_agents.training.result import Result
from curb_envs import MarketEnv, checks
from curb_wrappers import PriceRule, find_curb
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import allow


def diagnosable(env: ParallelEnv) -> bool:
    """Whether the payoffs are known."""
    return isinstance(getattr(env, "unwrapped", env), MarketEnv)


def has_one_cycle(env: ParallelEnv) -> bool:
    """Whether firms get the actions that they ask for, see them at once, and those decide."""
    market = env.unwrapped.market
    plain = market.deterministic and market.outcomes.signal is None and market.movers is None
    return plain and not (remedies_of(env).having(allow) or delays_of(env))


def diagnose(
    env: ParallelEnv,
    policies: Any,
    start: Any = None,
    discount: float | Sequence[float] | None = None,
    margin: float = 0.05,
) -> Diagnosis:
    """Find out where policies lead, and what holds them there.

    With chance, a hidden state, turns, a delay or a price rule, the result is a `ChainDiagnosis`.

    Args:
        env: A market under the wrappers that the firms played under. Profits are the market's own.
            Where a wrapper changes what firms see or do, it is followed or else refused.
        policies: A `Result`, or for each firm a table such as `policy[a0][a1]`, a trained learner,
            a Stable-Baselines3 model or a function of the observation.
        start: A joint action, a history of them, a state's number, or `position_of(env)`. By
            default, where a `Result` ended, or where `env`'s play stands. In a market that has not
            been played, it is the monopoly point.
        discount: δ, for all firms or one each. By default each learner's own, or else 0.95.
        margin: How far above the grid's own Nash level a collusion index is still competitive.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> report = diagnose(bertrand_v0.parallel_env(), [lambda state: 13] * 2)
        >>> report.cycle, report.is_equilibrium, str(report.verdict)
        ([(13, 13)], False, 'above Nash without punishment')
    """
    if not diagnosable(env):
        raise checks.NotApplicable(
            f"{env} has no known payoffs: diagnose MarketEnv(Market.from_profit(...))."
        )
    base, margin = env.unwrapped, checks.number("margin", margin, at_least=0)
    result = policies if isinstance(policies, Result) else None
    policies, ended = result.standing() if result else (policies, None)
    players = one_per_firm(base, policies)
    given = list(map(discount_of, players)) if discount is None else discount
    discounts = list(map(discount_factor, checks.one_each("discount", given, len(players))))
    check_wrappers(env)
    tables = as_shown(env, tabulate(env, players))
    if result and (missing := [name for name in result.displays if name not in displays_of(env)]):
        raise ValueError(
            f"These firms played under {' and '.join(missing)}: pass the environment with it. To "
            "judge them without it, pass result.learners and start=result.state."
        )
    if not result and (curb := find_curb(env)):
        steps = int(curb.core.clock["steps"][0])
        if injects_until(env, players, steps) < min(curb.injected_at, steps):
            raise ValueError(BENT)
    judge = partial(diagnose_tables, env, tables, discounts=discounts, margin=margin)
    if start is not None or result or not base.started:
        return judge(ended if start is None else start)
    return _from_where_play_stands(judge, position_of(env), players)


def _from_where_play_stands(judge: Callable[..., Diagnosis], here: Any, players: Any) -> Diagnosis:
    """Others than these players may have played last, which matters if the start does."""
    report = judge(here)
    keep_to_it = here.get("shown", [here["state"]])[0] in report.states
    trained = any(hasattr(each, "learn") and not is_rule(each) for each in players)
    if keep_to_it or trained or set(report.states) == set(judge(None).states):
        return report
    raise ValueError(
        f"The market was last at the actions {here['history'][-1]}, which these policies do not "
        "keep to, and they end up elsewhere from there than from the monopoly point: pass "
        "start=position_of(env) if that play was theirs, or else a joint action."
    )


def diagnose_tables(
    env: ParallelEnv, tables: np.ndarray, start: Any, discounts: list[float], margin: float
) -> Diagnosis:
    """`diagnose`, for checked policies `[firm, state]` that have been through `as_shown`."""
    base = env.unwrapped
    start = base.market.cooperation if start is None else start
    if has_one_cycle(env):
        dynamics = Dynamics(base, tables, discounts)
        return Diagnosis(dynamics, dynamics.state_of(start), margin)
    if len(delays := delays_of(env)) > 1:
        raise checks.NotApplicable("There are several Delay wrappers: diagnose under one.")
    limits = next((each.core for each in remedies_of(env, PriceRule)), None)
    delay = delays[0].periods if delays else 0
    world = Positions(base, tables, delay, allowed_actions(env), limits)
    return ChainDiagnosis(world, world.start(start), discounts, margin)
