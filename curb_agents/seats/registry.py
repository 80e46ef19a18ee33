"""The seats under remedies, and their registration with Gymnasium."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.seats.learning import LearningSeat
from curb_envs import checks
from curb_envs.registry import MARKETS, env_id, make_env
from curb_envs.seats.seat import SEAT_PERIODS, require_within_limit
from curb_wrappers import CURB, Continuous
from curb_wrappers.registry import REMEDIES

VECTOR = "curb_agents.vector.making:make_seats"
"""What `gymnasium.make_vec` calls."""


def make_game(market: str, **options: Any) -> ParallelEnv:
    """A market under the remedies among `options`, which holds the market's arguments too.

    Each remedy is a keyword: a dict of its arguments, True for its defaults, a preset such as
    CURB's `"paper"`, or False. The ids are named for CURB, so that one is on unless it is False.
    """
    asked = {name: options.pop(name, None) for name in REMEDIES}
    env = make_env(market, **options)
    for name, remedy in REMEDIES.items():
        given = remedy is CURB if asked[name] is None else asked[name]
        if isinstance(given, str) and given in remedy.presets:
            given = {"preset": given}
        if not isinstance(given, Mapping | bool | np.bool_):
            raise ValueError(
                f"{name}={given!r:.80} is not valid: use True, False, "
                f"{''.join(f'{preset!r}, ' for preset in remedy.presets)}or a dict of "
                f"{remedy.__name__}'s arguments."
            )
        if isinstance(given, Mapping):
            # Every copy of a seat is made from the same arguments, and a criterion may keep state.
            own = {k: v if k == "callbacks" else copy.deepcopy(v) for k, v in given.items()}
            env = remedy.from_settings(env, own)
        elif given:
            env = remedy(env)
    return env


def make_seat(market: str, **options: Any) -> LearningSeat:
    """What `gymnasium.make` calls. `options` are those of `build_seat`."""
    require_within_limit(options)
    if "frameskip" in options:  # TorchRL's `GymEnv` tries this keyword, and then goes without.
        seat = build_seat(market, **{key: options[key] for key in options if key != "frameskip"})
        if seat.warn_unread and seat.layout.rows:
            raise ValueError(
                "TorchRL's GymEnv drops the infos that hold CURB's synthetic transitions: use "
                "curb_agents.adapters.torchrl, or curb=False, regret_tax=True. To evaluate, or to "
                "read them after auto_register_info_dict(), pass curb={'warn_unread': False}."
            )
    return build_seat(market, **options)


def build_seat(
    market: str,
    rivals: Any = "best_response",
    firm: int = 0,
    keep_learning: bool = False,
    continuous: bool | Sequence[Any] = False,
    **options: Any,
) -> LearningSeat:
    """A seat under remedies. `options` are those of `make_game`.

    Args:
        continuous: True for you to act in a box, as under `Continuous`; or all the firms that do.
    """
    env = make_game(market, **options)
    if isinstance(continuous, Sequence) and not isinstance(continuous, str):
        env = Continuous(env, continuous)
    elif checks.flag("continuous", continuous):
        env = Continuous(env, [checks.integer("firm", firm, at_most=len(env.possible_agents) - 1)])
    return LearningSeat(env, rivals, firm, keep_learning)


make_seat.metadata = LearningSeat.metadata  # type: ignore[attr-defined]


def register() -> None:
    for market in MARKETS:
        gymnasium.register(
            env_id(market, "CURB-v1"),
            f"{__name__}:make_seat",
            max_episode_steps=SEAT_PERIODS,
            vector_entry_point=VECTOR,
            kwargs={"market": market},
        )
