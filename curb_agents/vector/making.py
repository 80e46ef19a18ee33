"""The ways to a vector environment, and the choice of its engine."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from gymnasium.vector import AutoresetMode
from pettingzoo import ParallelEnv

from curb_agents.engines.choice import CHOICES
from curb_agents.seats.learning import AllFirms
from curb_agents.seats.registry import build_seat
from curb_agents.vector.base import PythonVector, VectorMarket
from curb_agents.vector.batch import obstacle_to
from curb_agents.vector.compiled import CompiledVector
from curb_agents.vector.inputs import MAX_COPIES
from curb_envs import checks
from curb_envs.seats.seat import SEAT_PERIODS
from curb_wrappers.remedy import remedies_of


def make_seats(
    num_envs: int,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    engine: str = "auto",
    max_episode_steps: int | None = None,
    disable_env_checker: bool | None = None,
    **options: Any,
) -> VectorMarket:
    """What `gymnasium.make_vec` calls. `options` are those of a single seat.

    The last two arguments are those of `gymnasium.make`. There is never a checker to disable.

    Example:
        >>> import gymnasium
        >>> seats = gymnasium.make_vec("curb_agents:curb/BertrandCURB-v1", 256, rivals="nash")
        >>> observations, infos = seats.reset(seed=0)
        >>> seats.engine, seats.step(seats.action_space.sample())[4]["profit"].shape
        ('compiled', (256,))
    """
    # No `TimeLimit` goes round a vector, so `max_cycles` can replace the registered limit.
    replaced = max_episode_steps == SEAT_PERIODS and "max_cycles" in options
    if max_episode_steps not in (None, -1) and not replaced:
        limit = checks.integer("max_episode_steps", max_episode_steps, at_least=1)
        if options.get("max_cycles") is not None:
            limit = min(limit, checks.integer("max_cycles", options["max_cycles"], at_least=1))
        options["max_cycles"] = limit
    if as_list := str(options.get("render_mode")).endswith("_list"):
        options["render_mode"] = options["render_mode"].removesuffix("_list")
    seats = _vector(partial(build_seat, **options), num_envs, autoreset_mode, engine)
    if as_list and isinstance(seats, PythonVector):
        seats.collect_frames()
    return seats


def vector_markets(
    env: ParallelEnv,
    num_envs: int,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    engine: str = "auto",
) -> VectorMarket:
    """Copies of a market in which you play all firms, with arrays as `[copy, firm]`.

    Args:
        env: A market under any wrappers. It is left as it is, and the copies start afresh.
        num_envs: How many copies.
        autoreset_mode: As in Gymnasium.
        engine: `"auto"`, `"compiled"` or `"python"`, as in `train`.

    Example:
        >>> from curb_envs import cournot_v0
        >>> from curb_wrappers import CURB
        >>> markets = vector_markets(CURB(cournot_v0.parallel_env()), 3)
        >>> _ = markets.reset(seed=0)
        >>> markets.step([[0, 0]] * 3)[1].tolist()
        [[1.0, 1.0], [1.0, 1.0], [1.0, 1.0]]
    """
    AllFirms(env)  # Refuses what is no market, before it is copied.
    # The market's tables never change, and a callback must reach the caller's own object.
    kept = [env.unwrapped.market, *(f for e in remedies_of(env) for f in e.delivery.callbacks)]

    def make() -> AllFirms:
        return AllFirms(copy.deepcopy(env, {id(part): part for part in kept}))

    return _vector(make, num_envs, autoreset_mode, engine)


def _vector(make: Callable[[], Any], num_envs: int, mode: Any, engine: str) -> VectorMarket:
    num_envs = checks.integer("num_envs", num_envs, at_least=1, at_most=MAX_COPIES)
    if not isinstance(mode, AutoresetMode):
        mode = AutoresetMode(
            checks.choice("autoreset_mode", mode, [m.value for m in AutoresetMode])
        )
    checks.choice("engine", engine, CHOICES)
    first = make()
    obstacle = "engine='python'" if engine == "python" else obstacle_to(first)
    if obstacle is None:
        return CompiledVector(first, num_envs, mode)
    if engine == "compiled":
        raise ValueError(f"engine='compiled' cannot run {obstacle}: use engine='auto' or 'python'.")
    return PythonVector(first, make, num_envs, mode, obstacle)
