"""Where play stands: with a hidden regime or a delay, that is more than the state."""

from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv
from curb_wrappers import Delay
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import show


def delays_of(env: ParallelEnv) -> list[Delay]:
    """The wrappers that show rivals late."""
    return [each for each in remedies_of(env) if isinstance(each, Delay) and each.periods]


def displays_of(env: ParallelEnv) -> list[str]:
    """The names of the remedies that change what firms are shown."""
    own = [r for r in remedies_of(env) if show.has_case(r.core) and not isinstance(r, Delay)]
    delays = [f"Delay(periods={delay.periods})" for delay in delays_of(env)]
    return delays + [type(remedy).__name__ for remedy in own]


def position_of(env: ParallelEnv) -> dict[str, Any] | None:
    """Where a market's play stands, as a `start` for `diagnose` that JSON can hold."""
    base = env.unwrapped
    if not isinstance(base, MarketEnv):
        return None
    position = {
        "market": base.market.name,
        "state": base.state_index,
        "regime": int(base.game.position["regime"][0]),
        "history": [list(base.last_actions)],
    }
    for delay in delays_of(env)[:1]:
        ring = np.roll(delay.core.ring, -1 - int(delay.core.newest[0]), axis=0)
        position |= {"history": ring[1:].tolist(), "shown": delay.core.states.tolist()}
    return position
