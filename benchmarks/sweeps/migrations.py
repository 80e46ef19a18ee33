"""The settings of runs stored by release 0.3 or before, restated to mean what they did then."""

from contextlib import closing
from typing import Any

from curb_agents.training.transitions import own_injectors
from curb_benchmarks.planning import assembly
from curb_benchmarks.planning.own import is_own
from curb_benchmarks.planning.settings import SOME_FIRMS, Settings, injects, learner_names
from curb_envs.markets.grids import USUAL_ACTIONS, make_grids
from curb_envs.seats.rivals import STRATEGIES, Restraints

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


def markets_from_0_3(settings: Settings) -> Settings:
    """Settings whose markets have the grids that they had."""
    keys = [key for key in ("market", "score_in") if settings.get(key)]
    return settings | {key: _with_its_grid(settings[key]) for key in keys}


def _with_its_grid(table: Settings) -> Settings:
    if is_own(table["name"]) or "n_actions" not in table or "grid" not in table:
        return table
    if not isinstance(table["grid"], str):  # It overruled `n_actions`.
        fits = all(len(row) == table["n_actions"] for row in _rows(table["grid"]))
        return table if fits else table | {"n_actions": USUAL_ACTIONS}
    new = assembly.market_env(table).market if table["name"] == "cournot" else None
    if not (new and new.sacrifices_a_firm):
        return table
    grids = make_grids(table["grid"], table["n_actions"], new.nash, new.monopoly)
    return table | {"grid": [row.tolist() for row in grids]}


def _rows(grid: list[Any]) -> list[Any]:
    return grid if isinstance(grid[0], list) else [grid]


def change_since_0_3(settings: Settings) -> str | None:
    """What makes a new run of these settings mean something else, which no setting can restate."""
    with closing(assembly.start(settings, seed=0)) as run:
        market, rules = run.market_env.market, set(learner_names(settings)) & set(STRATEGIES)
        injecting = any(each in run.remedies for each in own_injectors(run.env))
        makes_curb = bool(run.curb) and not settings["curb"]
    if makes_curb or (injecting and not _learners(settings) <= _TOOK_INJECTION):
        return (
            "CURB had other defaults and fewer learners took injection, so your remedy may now do "
            "something else"
        )
    if settings.get("continuous") and market.formulas:
        return "every real price was rounded to the grid"
    if market.sacrifices_a_firm:
        return "firms this unequal had other units of reward, and cooperated at other actions"
    reads_table = run.remedies or rules or settings["learner"].get("initial") is None
    if market.n_stage_games > 1 and reads_table:
        return "the first regime's payoffs stood for all of this market's"
    if rules & {"grim_trigger", "tit_for_tat"} and Restraints.of(run.env) != Restraints():
        return "a rule punished prices that its rival could not help"
    return None


def _learners(settings: Settings) -> set[str]:
    """The names of the players that learn."""
    names = {name for name in learner_names(settings) if not name.startswith("action ")}
    return names - set(STRATEGIES)
