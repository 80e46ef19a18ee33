"""Conditions side by side, over the same seeds."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from curb_agents.diagnostics.intervals import Estimate, estimate, paired_difference
from curb_agents.output.text import html_table, printable, still_exploring
from curb_agents.training.result import Result
from curb_envs import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Comparison:
    """What `compare` gives. Printed, or as the last line of a notebook's cell, it is a table.

    Attributes:
        results: Each condition's, by name.
        by: The column that is compared.
        estimates: Each condition's `mean` over its seeds, with the `low` and `high` ends of
            Student's 95% interval. One seed has no interval.
    """

    def __init__(self, results: dict[Any, list[Result]], by: str) -> None:
        self.results, self.by = results, by
        self._values = {
            name: {run.seed: run.final(by) for run in runs} for name, runs in results.items()
        }
        self.estimates = {name: estimate(self._finals(name)) for name in results}
        self._first = next(iter(results))
        self._differences = {name: self.difference(name) for name in list(results)[1:]}

    def difference(self, name: Any, baseline: Any = None) -> Estimate:
        """One condition less another, by default the first, over the seeds that both have."""
        baseline = self._first if baseline is None else baseline
        for each in (name, baseline):
            if each not in self.results:
                raise checks.invalid("name", each, f"use one of {list(self.results)}")
        if not self._pairs(name, baseline):
            raise ValueError(
                f"{name!r} and {baseline!r} have no seed in common, so their runs cannot be "
                "paired: train them with the same seeds."
            )
        return paired_difference(self._values[name], self._values[baseline])

    def to_frame(self) -> "DataFrame":
        """A row for each condition. Differences are from the first, over so many `pairs`."""
        checks.installed("pandas", "notebook", "to_frame")
        import pandas

        rows = []
        for name, own in self.estimates.items():
            difference = self._differences.get(name, (math.nan,) * 3)
            rows.append(
                [len(self.results[name]), *own, *difference, self._pairs(name, self._first)]
            )
        ends = [f"{stem}{end}" for stem in (self.by, "difference") for end in ("", "_low", "_high")]
        index = pandas.Index(list(self.results), name="condition", tupleize_cols=False)
        return pandas.DataFrame(rows, index, ["seeds", *ends, "pairs"])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each seed's final value, the means with their intervals, and the differences."""
        from curb_agents.output import panels, style

        names = list(map(str, self.results))
        with panels.drawing_on(ax, 7.2, 1.2 + 0.45 * min(len(names), 200)) as axes:
            panels.finals(axes, names, list(map(self._finals, self.results)), self._title)
            style.mark_benchmarks(axes, self._benchmarks(), upright=True)
            heading = f"difference from\n{style.label(names[0], 24)}:"
            notes = [heading, *(row[3] for row in self._rows()[1:])]
            place: Any = {"va": "center", "transform": axes.get_yaxis_transform()}
            for row, note in enumerate(notes if self._differences else ()):
                axes.text(1.02, row, note, color="black" if row else style.GREY, **place)
        return axes

    def plot_curves(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each condition's mean through training, with a standard error on each side."""
        from curb_agents.output import panels, style

        with panels.drawing_on(ax) as axes:
            lines = [
                panels.training(axes, [run.curve(self.by) for run in runs], **look)
                for runs, look in zip(self.results.values(), style.line_styles(), strict=False)
            ]
            style.mark_benchmarks(axes, self._benchmarks())
            axes.set_ylabel(f"{self._title}, mean ± standard error")
            axes.legend(lines, [style.label(str(name)) for name in self.results])
        return axes

    def __repr__(self) -> str:
        rows = [list(map(printable, row)) for row in (self._header, *self._rows())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        return html_table(self._rows(), self._header) + "".join(self._notes())

    @property
    def _title(self) -> str:
        return self.by.replace("_", " ")

    @property
    def _header(self) -> list[str]:
        return ["condition", "seeds", f"{self._title} [95%]", f"difference from {self._first}"]

    def _rows(self) -> list[list[str]]:
        largest = max(abs(each.mean) for each in self.estimates.values())
        rows, form = [], f".{3 + (largest < 0.1) + (largest < 0.01)}f"
        for name, own in self.estimates.items():
            difference = format(self._differences[name], form) if name in self._differences else ""
            pairs, seeds = self._pairs(name, self._first), len(self.results[name])
            if pairs < max(seeds, len(self.results[self._first])):
                difference += f" ({pairs} in common)"
            rows.append([str(name), str(seeds), format(own, form), difference])
        return rows

    def _notes(self) -> list[str]:
        return still_exploring(max(r.exploration for runs in self.results.values() for r in runs))

    def _finals(self, name: Any) -> np.ndarray:
        return np.array(list(self._values[name].values()))

    def _pairs(self, name: Any, baseline: Any) -> int:
        return len(self._values[name].keys() & self._values[baseline].keys())

    def _benchmarks(self) -> tuple[float, ...]:
        """The column's levels at Nash and at monopoly, if all runs have the same."""
        found = {run.benchmarks_of(self.by) for runs in self.results.values() for run in runs}
        return found.pop() if len(found) == 1 else ()


def compare(
    conditions: Mapping[Any, Result | Iterable[Result]], by: str = "collusion_index"
) -> Comparison:
    """Each condition's mean over its seeds, and its difference from the first, paired by seed.

    Args:
        conditions: Results by the name of their condition, such as those of `train_many`.
        by: The column of `Result.to_frame` whose final value is compared, such as `"price"`.

    Example:
        >>> from curb_agents import train_many
        >>> from curb_envs import bertrand_v0
        >>> env = bertrand_v0.parallel_env()
        >>> compare({rule: train_many(env, rule, 10, seeds=2) for rule in ("nash", "monopoly")})
        condition  seeds  collusion index [95%]  difference from nash
        nash       2      0.000 [0.000, 0.000]
        monopoly   2      1.000 [1.000, 1.000]   1.000 [1.000, 1.000]
    """
    if not (isinstance(conditions, Mapping) and conditions):
        raise checks.invalid("conditions", conditions, 'name them, as {"plain": results, ...}')
    results = {}
    for name, given in conditions.items():
        runs = results[name] = list(given) if isinstance(given, Iterable) else [given]
        if not (runs and all(isinstance(run, Result) for run in runs)):
            raise checks.invalid(f"conditions[{name!r}]", given, "give results of train_many")
        ((seed, count),) = Counter(run.seed for run in runs).most_common(1)
        if count > 1:
            raise ValueError(
                f"{name!r} has {count} runs of seed {seed}, which would count as independent: give "
                "each environment's results a name of their own, and each run its own seed."
            )
    return Comparison(results, by)
