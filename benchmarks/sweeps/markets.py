"""A user's own market as a file, so that reading its results needs none of the user's code."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents import archives
from curb_envs import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes
from curb_envs.support.arrays import Arrays

_GROUPS: dict[str, Any] = {kind.__name__: kind for kind in (Benchmark, Outcomes)}


def save(path: Path, market: Market) -> None:
    archives.save(path, "market", *_packed(market))


def load(path: Path) -> Market:
    if not path.exists():
        raise archives.DamagedFileError(f"{path} is missing: run the experiment again to write it.")
    header, arrays = archives.load(path, "market")
    return Market(**{name: _unpack(value, arrays) for name, value in header["market"].items()})


def same(first: Market, second: Market) -> bool:
    """Whether two markets agree, up to the rounding in which machines differ."""
    one, other = (_packed(market)[1] for market in (first, second))
    return one.keys() == other.keys() and all(
        one[key].shape == other[key].shape and np.allclose(one[key], other[key], equal_nan=True)
        for key in one
    )


def _packed(market: Market) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}
    names = inspect.signature(Market).parameters
    return {"market": {name: _pack(getattr(market, name), arrays) for name in names}}, arrays


def _pack(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key := f"array_{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, tuple | list):
        return {"group": type(value).__name__, "items": [_pack(each, arrays) for each in value]}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: Arrays) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    items = tuple(_unpack(each, arrays) for each in value["items"])
    return _GROUPS[value["group"]](*items) if value["group"] in _GROUPS else items
