"""The parts of `curb speed` by name. A part's parameters are the flags that it reads."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import curb_agents
from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed import command, engines, timing
from curb_benchmarks.speed.workloads import UNREAD
from curb_benchmarks.text import Notify
from curb_envs import checks

PARTS: dict[str, Callable[..., Table]] = {
    "tabular": engines.tabular,
    "python": engines.python,
    "firms": engines.firms,
    "phases": engines.phases,
    "start": command.start,
    "scaling": command.scaling,
    "vectors": engines.vectors,
    "vector-memory": engines.vector_memory,
    "diagnosis": engines.diagnosis,
    "deep": engines.deep,
    "dqn": engines.dqn,
}
REPEATS = 3
_TRIALS: dict[str, Callable[[Any], object]] = {
    "peer": engines.run_peer,
    "strategies": engines.diagnose_strategies,
    "before": timing.require_version,
}
"""Each flag that can be wrong is tried before the minutes of timing that would come first."""


def measure(names: Sequence[str], flags: dict[str, Any], notify: Notify = print) -> Iterator[Table]:
    """A table for each named part, or for all."""
    chosen = [checks.choice("part", name, [*PARTS, "all"]) for name in names or ["all"]]
    chosen = list(PARTS) if "all" in chosen else chosen
    reads = {name: inspect.signature(part).parameters for name, part in PARTS.items()}
    for flag in flags:
        readers = [name for name in PARTS if flag in reads[name]]
        if not set(readers) & set(chosen):
            notify(f"--{flag} has no effect here: it goes with {', '.join(readers)}.")
        elif flag in _TRIALS:
            _TRIALS[flag](flags[flag])
    for name in sorted({"deep", "dqn"} & set(chosen)):
        try:
            _ = curb_agents.DQNLearner, curb_agents.sb3
        except ModuleNotFoundError as error:
            if name in names:
                raise
            notify(f"The part {name} is left out. {error}")
            chosen.remove(name)
    for name in chosen:
        given = {"repeats": REPEATS, **flags}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", UNREAD)
            table = PARTS[name](**{flag: given[flag] for flag in given if flag in reads[name]})
        yield table
