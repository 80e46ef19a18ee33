"""The settings of runs stored by release 0.3 or before, restated to mean what they did then."""

from contextlib import closing

from curb_benchmarks.planning import assembly
from curb_benchmarks.planning.settings import SOME_FIRMS, Settings, injects, learner_names
from curb_envs.seats.rivals import STRATEGIES
from curb_wrappers.own_rules import has_own_injection

_IN_PROFIT = ("bertrand", "platform", "pdp", "dpdp")
"""Where `penalty_units = "paper"` meant profit. In a market of any other name it meant reward."""
_TOOK_INJECTION = {"q", "dqn", "synchronous", "klein"}
_TOOK_NONE = {"sarsa", "ucb", "exp3", "stable_baselines3:PPO", "stable_baselines3:A2C"}


def from_0_3(settings: Settings, market: str, others_took_none: bool) -> Settings:
    """Settings as they are written today.

    Args:
        market: The name of the run's market.
        others_took_none: Whether a learner that is not known here got the penalty alone.
    """
    if not settings.get("curb"):
        return settings
    curb = dict(settings["curb"])
    if curb.get("penalty_units", "reward") != "profit":
        by_name = curb.get("penalty_units") == "paper" and market in _IN_PROFIT
        curb["penalty_units"] = "profit" if by_name else "reward"
    names = _learners(settings)
    if injects(settings) and not names <= _TOOK_INJECTION:
        if names <= _TOOK_NONE:
            curb["injection"] = False
        elif others_took_none:
            curb["injection"] = False if len(names) == 1 else SOME_FIRMS
    return {**settings, "curb": curb}


def own_remedy_may_differ(settings: Settings) -> bool:
    """Whether a user's own remedy may now do something else than it did, which no setting shows.

    It may make a CURB with the defaults, or inject into learners that took no injection then.
    """
    if "remedy" not in settings:
        return False
    with closing(assembly.start(settings, seed=0)) as run:
        makes_curb = bool(run.curb) and not settings["curb"]
        injecting = any(has_own_injection(remedy.core) for remedy in run.remedies)
    return makes_curb or (injecting and not _learners(settings) <= _TOOK_INJECTION)


def _learners(settings: Settings) -> set[str]:
    """The names of the players that learn."""
    names = {name for name in learner_names(settings) if not name.startswith("action ")}
    return names - set(STRATEGIES)
