"""What training gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from curb_agents.learners.saving import StoredLearner
from curb_agents.output.text import html_table, still_exploring
from curb_agents.training import result_file
from curb_agents.training.curves import Curves, columns_of
from curb_agents.training.freezing import BeforeInjection, Standing
from curb_envs import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. Its figures are means over the last tenth of its steps, unshaped.

    Attributes:
        tv: CURB's measure for each firm, and its `penalty`. Other remedies' charges are not in it.
        converged_at: The first step at which no greedy policy had changed for `patience` steps.
        engine: The path that ran: `"compiled"` or `"python"`.
        state: The state in which a market's play ended.
        learners: The trained learners, by agent.
        position: That state with what firms do not see of it, as `position_of` gives it.
        displays: The remedies that changed what the firms were shown, or what they played.
        before_injection: Only in a result that release 0.2 or 0.3 pickled.
        action_name: What the firms choose, such as `"price"`.
        benchmarks: In a market, the price, profit and consumer surplus at Nash and at monopoly.
    """

    collusion_index: float
    profits: np.ndarray
    actions: np.ndarray
    consumer_surplus: float
    tv: np.ndarray
    penalty: np.ndarray
    steps: int
    converged_at: int | None
    seed: int
    engine: str
    state: int | None
    curves: Curves = field(repr=False)
    learners: dict[Any, Any] = field(repr=False)
    position: dict[str, Any] | None = field(default=None, repr=False)
    displays: tuple[str, ...] = field(default=(), repr=False)
    before_injection: BeforeInjection | None = field(default=None, repr=False)
    action_name: str = field(default="action", repr=False)
    benchmarks: dict[str, list[float]] | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.converged_at is not None

    @property
    def exploration(self) -> float:
        """The highest chance that a built-in ε-greedy learner's next action is random, or 0."""
        ours = [each for each in self.learners.values() if isinstance(each, StoredLearner)]
        return max((getattr(each, "epsilon", 0.0) for each in ours), default=0.0)

    def standing(self) -> Standing:
        """The policies by which the run is judged, and where its play ended."""
        if not self.learners:
            raise ValueError(
                "This result was saved with learners=False, so it has no policies: pass your own "
                "copies of them, with start=result.position."
            )
        kept = self.before_injection and self.before_injection.standing(self.learners)
        return kept or Standing(self.learners, self.position or self.state)

    def final(self, name: str) -> float:
        """A final figure, by the name of its column in `to_frame`."""
        figures = columns_of(self, self.action_name)
        if np.isnan(found := float(figures[checks.choice("column", name, figures)])):
            raise checks.NotApplicable(
                f"The run of seed {self.seed} has no {name}: choose another column. To measure TV "
                "without a remedy, train under CURB(env, penalty=0, injection=None)."
            )
        return found

    def curve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The steps of training, and a column of `to_frame` through them."""
        self.final(name)
        return self.curves.steps, columns_of(self.curves, self.action_name)[name]

    def benchmarks_of(self, name: str) -> tuple[float, ...]:
        """A column's levels at Nash and at monopoly, where those are known."""
        return tuple({"collusion_index": [0.0, 1.0], **(self.benchmarks or {})}.get(name, ()))

    def to_frame(self) -> "DataFrame":
        """The curves, with a row for each of their points, indexed by `step`.

        The columns are `collusion_index`, `price` (or `quantity` or `bid`), `profit`, `tv`,
        `penalty` and `consumer_surplus`. Those of firms are means, and `price_0` and so on have
        each firm's own. The penalty is CURB's alone, and what is not defined is NaN.
        """
        checks.installed("pandas", "notebook", "to_frame")
        import pandas

        steps = pandas.Index(self.curves.steps, name="step", copy=True)
        return pandas.DataFrame(columns_of(self.curves, self.action_name), steps)

    def plot(
        self, column: str | None = None, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        """Draw a curve of training, and return the `Axes`.

        Args:
            column: One of `to_frame`, such as `"price"`, which is drawn for each of up to 7 firms.
                By default it is the collusion index, or outside a market the profit.
            ax: Where to draw, such as the axes of another result. By default, in a new figure.
            label: Its name in the legend.
        """
        from curb_agents.output import panels, style

        column = column or ("profit" if np.isnan(self.collusion_index) else "collusion_index")
        curves, spread = {label: self.curve(column)}, []
        if f"{column}_0" in columns_of(self, self.action_name):
            each = [self.curve(f"{column}_{firm}") for firm in range(len(self.profits))]
            stem = f"{label}, " if label else ""
            if len(each) <= len(style.COLOURS):
                curves = {f"{stem}firm {firm}": curve for firm, curve in enumerate(each)}
            else:
                curves = {f"{stem}mean and range of {len(each)} firms": curves[label]}
                spread = [end([values for _, values in each], axis=0) for end in (np.min, np.max)]
        with panels.drawing_on(ax) as axes:
            for name, curve in curves.items():
                line = panels.training(axes, [curve], label=name and style.label(str(name)))
            if spread:
                style.shade(line, *spread)
            style.mark_benchmarks(axes, self.benchmarks_of(column))
            axes.set_ylabel(column.replace("_", " "))
            if any(curves):
                axes.legend()
        return axes

    def save(self, path: Path | str, learners: bool = True) -> None:
        """Write it to an `.npz` archive, which holds no pickle.

        Built-in learners and rules are stored whole. Any other is refused, unless you pass
        `learners=False` to keep only the figures and curves.
        """
        result_file.save(Path(path), self, checks.flag("learners", learners))

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a saved result. It is diagnosed, and its learners train on, as the original would.

        A rule comes back as its name, and a network on the CPU.
        """
        return result_file.load(path, cls)

    def _repr_html_(self) -> str:
        ending = f", converged at {self.converged_at:,}" if self.converged else ""
        rows = [["seed", str(self.seed)], ["steps", f"{self.steps:,}{ending}"]]
        shown: dict[str, Any] = {"collusion index": self.collusion_index}
        shown |= {self.action_name: self.actions, "profit": self.profits}
        shown |= {"consumer surplus": self.consumer_surplus}
        shown |= {} if np.isnan(self.tv).all() else {"TV": self.tv, "penalty": self.penalty}
        for name, values in shown.items():
            if not np.isnan(values).all():
                rows.append([name, ", ".join(f"{each:z.3f}" for each in np.ravel(values))])
        rows += [["note", note] for note in still_exploring(self.exploration)]
        return html_table(rows)
