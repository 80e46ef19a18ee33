"""The `grid` keys of an experiment file, which repeat a condition for each of several values."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

Table = dict[str, Any]


class Axis(NamedTuple):
    """The values of a dotted key. It no longer `varies` once a later layer has fixed the key."""

    key: str
    values: list[Any]
    depth: int
    varies: bool = True


class Choice(NamedTuple):
    """One value on an axis."""

    key: str
    value: Any
    depth: int
    varies: bool


def axes(*layers: Table) -> list[Axis]:
    """The grid of a condition. What a later layer sets or switches off is not repeated."""
    found: dict[str, Axis] = {}
    for depth, layer in enumerate(layers):
        fixed = _fixed(layer)
        for key, axis in list(found.items()):
            if key in fixed:
                found[key] = axis._replace(values=[fixed[key]], varies=False)
            elif fixed.get(key.partition(".")[0]) is False:
                del found[key]
            else:
                found[key] = axis._replace(values=[_without(v, key, fixed) for v in axis.values])
        for key, values in _flatten("grid", layer.get("grid", {})).items():
            if key in fixed and fixed[key] not in values:
                warnings.warn(
                    f"{key} = {fixed[key]!r} has no effect beside a grid over {key}: add it to the "
                    "grid, or remove it.",
                    stacklevel=2,
                )
            found[key] = Axis(key, values, depth)
    return list(found.values())


def points(axes: list[Axis]) -> Iterator[list[Choice]]:
    for values in itertools.product(*(axis.values for axis in axes)):
        yield [
            Choice(a.key, value, a.depth, a.varies) for a, value in zip(axes, values, strict=True)
        ]


def layers(point: list[Choice]) -> list[Table]:
    """A point as settings. A table that a grid switches off stays off for its other axes."""
    found = []
    for choice in sorted(point, key=lambda choice: (choice.depth, choice.value is False)):
        table, _, key = choice.key.partition(".")
        if choice.varies:
            found.append({table: {key: choice.value} if key else choice.value})
    return found


def _fixed(layer: Table) -> Table:
    """A layer's own values, by dotted key."""
    fixed: Table = {}
    for key, value in layer.items():
        if isinstance(value, dict):
            fixed |= {f"{key}.{inner}": each for inner, each in value.items()}
        elif key not in ("name", "seeds"):
            fixed[key] = value
    return fixed


def _without(value: Any, key: str, fixed: Table) -> Any:
    """A whole table on an axis, less the keys that are `fixed`."""
    if not isinstance(value, dict):
        return value
    return {inner: each for inner, each in value.items() if f"{key}.{inner}" not in fixed}


def _flatten(key: str, grid: Any) -> dict[str, list[Any]]:
    if isinstance(grid, dict):
        return {
            axis: values
            for inner, value in grid.items()
            for axis, values in _flatten(f"{key}.{inner}", value).items()
        }
    if key == "grid" or not isinstance(grid, list) or not grid:
        raise ValueError(
            f'{key}={grid!r} is not valid: a grid lists values, as "curb.penalty" = [0.1, 0.5].'
        )
    return {key.removeprefix("grid."): grid}
