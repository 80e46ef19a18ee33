"""The built-in markets by name, and their registration with PettingZoo and Gymnasium."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import pettingzoo

from curb_envs import checks, markets
from curb_envs.markets.market import Market
from curb_envs.play import render
from curb_envs.play.aec import TurnByTurn
from curb_envs.play.env import MarketEnv
from curb_envs.seats.seat import SEAT_PERIODS, Seat, require_within_limit

MARKETS: dict[str, Callable[..., Market]] = {
    "bertrand": markets.bertrand,
    "cournot": markets.cournot,
    "noisy_cournot": markets.noisy_cournot,
    "platform": markets.platform,
    "homogeneous": markets.homogeneous,
    "sequential": markets.sequential,
    "auction": markets.auction,
}


def env_id(market: str, ending: str = "-v0") -> str:
    """The registered name of a market: `curb/NoisyCournot-v0` for `noisy_cournot`."""
    return f"curb/{market.title().replace('_', '')}{ending}"


def make_env(market: str, /, **options: Any) -> MarketEnv:
    """A built-in market's environment, from the arguments of its function and of `MarketEnv`."""
    build = MARKETS[checks.choice("market", market, MARKETS)]
    of_market = list(inspect.signature(build).parameters)
    of_env = list(inspect.signature(MarketEnv).parameters)[1:]
    for key in options:
        try:
            checks.choice(f"{market} argument", key, of_market + of_env)
        except ValueError as error:
            # TorchRL looks for Python's own words.
            raise checks.UnknownArgument(f"{error} (unexpected keyword argument {key!r})") from None
    stage = build(**{key: value for key, value in options.items() if key in of_market})
    return MarketEnv(stage, **{key: value for key, value in options.items() if key in of_env})


def make_aec_env(market: str, /, **options: Any) -> TurnByTurn:
    return TurnByTurn(make_env(market, **options))


def entry_points(market: str) -> tuple[Callable[..., MarketEnv], Callable[..., TurnByTurn]]:
    """A market's `parallel_env`, in which all firms act at once, and its `env`, the AEC form."""
    made: Any = partial(make_env, market), partial(make_aec_env, market)
    made[0].__name__, made[1].__name__ = "parallel_env", "env"
    return made


def make_seat(market: str, rivals: Any = "best_response", firm: int = 0, **options: Any) -> Seat:
    """What `gymnasium.make` calls."""
    require_within_limit(options)
    return Seat(make_env(market, **options), rivals, firm)


# `gymnasium.make` reads an entry point's render modes, to offer each as a list too.
make_seat.metadata = render.METADATA  # type: ignore[attr-defined]


def register() -> None:
    for market in MARKETS:
        name, module = env_id(market), f"curb_envs.{market}_v0"
        pettingzoo.register("parallel", name, f"{module}:parallel_env")
        pettingzoo.register("aec", name, f"{module}:env")
        seat, kwargs = "curb_envs.registry:make_seat", {"market": market}
        gymnasium.register(name, seat, max_episode_steps=SEAT_PERIODS, kwargs=kwargs)
