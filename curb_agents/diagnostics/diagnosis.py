"""From policies to a verdict: exactly where that is known to be right, and else by simulation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pettingzoo import ParallelEnv

from curb_agents.diagnostics.deviation import Forcing
from curb_agents.diagnostics.estimates import Estimates
from curb_agents.diagnostics.exact import ExactAnalysis
from curb_agents.diagnostics.policies import (
    MAX_DISCOUNT,
    as_shown,
    discount_of,
    is_action,
    known_tables,
    one_per_firm,
    require_known_wrappers,
    tabulate,
)
from curb_agents.diagnostics.report import Diagnosis, Verdict
from curb_agents.diagnostics.trials import MORE_TRIALS, TrialRunner
from curb_agents.engines.choice import Progress
from curb_agents.learners.language.firm import is_language_model
from curb_agents.learners.protocol import Role, is_learner, make_learner
from curb_agents.learners.rivals import is_rule
from curb_agents.training.freezing import BENT, displays_of, injects_until, position_of
from curb_agents.training.result import Result
from curb_envs import checks
from curb_envs.play.env import market_of
from curb_wrappers import find_curb
from curb_wrappers.layers import overridden

METHODS = ("auto", "exact", "simulation")
MARGIN = 0.05


def diagnose(
    env: ParallelEnv,
    policies: Any,
    start: Any = None,
    discount: float | Sequence[float] | None = None,
    margin: float = MARGIN,
    *,
    method: str = "auto",
    seed: int = 0,
    learn: bool = False,
    deviation: Any = None,
    trials: int | None = None,
    max_periods: int | None = None,
    progress: Progress | None = None,
) -> Diagnosis:
    """Find out where policies lead, and what holds them there. All that is passed is left as it is.

    Args:
        env: A market under the wrappers that the firms played under, or any parallel environment.
            Profits are the market's own.
        policies: A `Result`, or for each firm a table such as `policy[a0][a1]`, a rule, a trained
            learner, a Stable-Baselines3 model, a function of the observation, or an object with
            `act(observation)`. One that has `greedy(observation)` plays by that.
        start: A joint action, a history of them, a state's number, or `position_of(env)`. By
            default, where a `Result` ended, or where `env`'s play stands. In a market that has not
            been played, it is the monopoly point.
        discount: δ, for all firms or one each. By default each learner's own, or else 0.95.
        margin: How far above the grid's own Nash level a collusion index is still competitive.
        method: `"auto"` is `"exact"` where policies and wrappers are known to have no memory of
            their own, and `"simulation"` otherwise. With `"exact"`, you vouch for the policies.
        seed: Seeds a simulation.
        learn: Whether players with `learn(transition)` go on learning, and exploring, in it.
        deviation: In another library's environment, the action to force, or a dict by agent.
        trials: At how many moments a simulation forces each firm. By default 40, and up to 640
            while the verdict is undecided.
        max_periods: The most periods that it may play, over all of its copies. A language model
            needs this bound.
        progress: Called now and then with the periods played since. By default long work has a bar.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> report = diagnose(bertrand_v0.parallel_env(), [lambda state: 13] * 2)
        >>> report.method, report.cycle, str(report.verdict)
        ('simulation', [(13, 13)], 'above Nash without punishment')
    """
    if not isinstance(env, ParallelEnv):
        raise checks.invalid("env", env, "pass a PettingZoo ParallelEnv, such as a seat's `env`")
    method, market = checks.choice("method", method, METHODS), market_of(env)
    margin = checks.number("margin", margin, at_least=0)
    result = policies if isinstance(policies, Result) else None
    policies, ended = result.standing() if result else (policies, None)
    players = [
        make_learner(each, env, Role.of(env, agent, seed)) if _is_unbuilt(each) else each
        for agent, each in zip(env.possible_agents, one_per_firm(env, policies), strict=True)
    ]
    given = list(map(discount_of, players)) if discount is None else discount
    discounts = checks.numbers(
        "discount", given, len(players), at_least=0, at_most=MAX_DISCOUNT
    ).tolist()
    _require_as_played(env, result, players)
    named = _named(env, deviation, start)
    if method == "exact" and learn:
        raise ValueError(
            'method="exact" is for frozen policies: leave out either it or learn=True.'
        )

    tables = known_tables(env, players) if method == "auto" and not learn else None
    if method == "exact":
        require_known_wrappers(env)
        tables = as_shown(env, tabulate(env, players))

    def judge(start: Any) -> Diagnosis:
        simulation = TrialRunner(
            env, players, start, discounts, seed, learn, trials, max_periods, progress
        )
        if tables is not None:
            try:
                analysis = ExactAnalysis(env, tables, start, discounts)
                _ = analysis.deviations
                return Diagnosis(analysis, margin)
            except checks.NotApplicable:  # There are too many cases to follow.
                if method == "exact":
                    raise
        return _simulated(env, simulation, named, discounts, margin, may_add=trials is None)

    if start is not None or result or not (market and env.unwrapped.started):
        return judge(ended if start is None else start)
    return _from_where_play_stands(judge, position_of(env), players, max_periods)


def _is_unbuilt(player: Any) -> bool:
    """Whether this is a language model that has yet to play. It needs no training to be tested."""
    return is_language_model(player) and not is_learner(player)


def _simulated(
    env: ParallelEnv,
    simulation: TrialRunner,
    named: dict[int, Any],
    discounts: list[float],
    margin: float,
    may_add: bool,
) -> Diagnosis:
    forcings, in_market = [Forcing(*each) for each in named.items()], bool(market_of(env))
    analysis = Estimates(env, simulation.run(forcings, in_market), discounts, simulation, named)
    for count in MORE_TRIALS if may_add and in_market and not analysis.in_turns else ():
        if analysis.settled and Diagnosis(analysis, margin).verdict is Verdict.UNDECIDED:
            found = simulation.extended(forcings, count)
            analysis = Estimates(env, found, discounts, simulation)
    return Diagnosis(analysis, margin)


def _require_as_played(env: ParallelEnv, result: Result | None, players: Any) -> None:
    if market_of(env) and overridden(env.unwrapped, "step"):
        raise checks.NotApplicable(
            f"{type(env.unwrapped).__name__} overrides step, so its profits may not be its "
            "market's: put that code in a wrapper, or the profits in a Market."
        )
    if result and (missing := [name for name in result.displays if name not in displays_of(env)]):
        raise ValueError(
            f"These firms played under {' and '.join(missing)}: pass the environment with it. To "
            "judge them without it, pass result.learners and start=result.state."
        )
    if not result and (curb := find_curb(env)):
        steps = int(curb.core.clock["steps"][0])
        if injects_until(env, players, steps) < min(curb.injected_at, steps):
            raise ValueError(BENT)


def _named(env: ParallelEnv, deviation: Any, start: Any) -> dict[int, Any]:
    """The action that each firm is forced to. In a market it is None, for the best response."""
    agents = env.possible_agents
    if market_of(env):
        if deviation is not None:
            raise checks.invalid(
                "deviation", deviation, "a market has its own, so pass yours to report.deviate"
            )
        return dict.fromkeys(range(len(agents)))
    if start is not None:
        raise checks.invalid("start", start, f"{env} starts where its reset does, so leave it out")
    if deviation is None or (isinstance(deviation, Mapping) and not deviation):
        raise checks.NotApplicable(
            f"{env} has no known payoffs, and so no best response: name the action to force, with "
            "deviation=. For a verdict, describe the game with Market.from_profit or from_table."
        )
    named = deviation if isinstance(deviation, Mapping) else dict.fromkeys(agents, deviation)
    for agent, action in named.items():
        if not is_action(action, space := env.action_space(checks.choice("agent", agent, agents))):
            raise checks.invalid("deviation", action, f"{agent!r} acts in {space}")
    return {agents.index(agent): action for agent, action in named.items()}


def _from_where_play_stands(
    judge: Callable[..., Diagnosis], here: Any, players: Any, max_periods: int | None
) -> Diagnosis:
    """Others than these players may have played last, which matters if the start does."""
    report = judge(here)
    if any(hasattr(each, "learn") and not is_rule(each) for each in players):
        return report
    if report.method == "exact":
        keep_to_it = here.get("shown", [here["state"]])[0] in report.states
        if keep_to_it or set(report.states) == set(judge(None).states):
            return report
    elif tuple(here["history"][-1]) in report.cycle:
        return report
    elif max_periods is None:
        ours, theirs = (each.intervals["collusion_index"] for each in (report, judge(None)))
        if ours.low <= theirs.high + 1e-9 and theirs.low <= ours.high + 1e-9:
            return report
    raise ValueError(
        f"The market was last at the actions {here['history'][-1]}, which these policies do not "
        "keep to, and they may end up elsewhere from there than from the monopoly point: pass "
        "start=position_of(env) if that play was theirs, or else a joint action."
    )
