"""The choice of an engine, and advancing runs by it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from curb_agents.engines import python, stepwise, tabular
from curb_agents.learners.registry import name_as_shipped
from curb_agents.learners.rivals import RuleRival
from curb_agents.learners.tabular import TabularLearner
from curb_agents.training.run import Run
from curb_agents.training.transitions import own_injectors
from curb_envs import MarketEnv
from curb_wrappers import RegretTax
from curb_wrappers.layers import is_unpatched
from curb_wrappers.registry import REMEDIES
from curb_wrappers.remedy import Remedy

CHOICES = ("auto", "compiled", "python")
Progress = Callable[[int], object]


class Engine(NamedTuple):
    """A way to advance runs.

    Attributes:
        advance: Takes that many steps in each of the runs, or fewer where one converges.
        chunk: The steps between looks at progress and Ctrl-C.
        batches: Runs with the same value here can advance as one. None means one at a time.
    """

    name: str
    advance: Callable[[Sequence[Run], int], None]
    chunk: int
    batches: Hashable = None


PYTHON = Engine("python", python.advance, 1_000)
TABULAR = Engine("compiled", tabular.advance, 2_000_000)
STEPWISE = Engine("compiled", stepwise.advance, 1_000_000)


def select(run: Run, engine: str = "auto") -> Engine:
    """The fastest engine that leaves out nothing of the run."""
    if engine == "python":
        return PYTHON
    found = obstacle_in(run.env) or _compiled_for(run)
    if isinstance(found, Engine):
        return found
    if engine == "compiled":
        raise ValueError(f"engine='compiled' cannot run {found}: use engine='auto' or 'python'.")
    return PYTHON


def advance(
    runs: Sequence[Run],
    steps: int | None = None,
    engine: str = "auto",
    progress: Progress | None = None,
) -> list[str]:
    """Take `steps` more steps in each run, or finish it. Returns the engine that each took."""
    chosen = [select(run, engine) for run in runs]
    groups: dict[tuple[Engine, Hashable], list[Run]] = defaultdict(list)
    for run, each in zip(runs, chosen, strict=True):
        groups[each, (run.taken, run.steps) if each.batches else id(run)].append(run)
    for (each, _), group in groups.items():
        first = group[0]
        goal = first.steps if steps is None else first.taken + steps
        while not first.finished and (before := first.taken) < goal:
            each.advance(group, min(each.chunk, goal - before, *(run.prepare() for run in group)))
            for run in group:
                run.log_latest()
            if progress:
                progress((first.taken - before) * len(group))
    return [each.name for each in chosen]


def follows_rules(learner: Any) -> bool:
    """Whether this is a built-in tabular learner as shipped, so that its rules are all of it."""
    tabular = isinstance(learner, TabularLearner)
    return tabular and bool(name_as_shipped(learner)) and learner.takes_states_as_numbered()


def obstacle_in(env: Any) -> str | None:
    """What compiled code would leave out of an environment, if anything."""
    remedies = []
    while type(env) in REMEDIES.values() and is_unpatched(env):
        if own := env.own_parts:
            return f"your own {' and '.join(own)}"
        remedies.append(env)
        env = env.env
    if isinstance(env, Remedy) and is_unpatched(env):
        return f"{type(env).__name__}, which is not listed in curb_wrappers.registry.REMEDIES"
    if not (type(env) is MarketEnv and is_unpatched(env)):
        return f"{type(env).__name__}, which is not a built-in environment or wrapper as shipped"
    if sum(remedy.injecting for remedy in remedies) > 1:
        return "two remedies that inject"
    keys = ["profit", "consumer_surplus", env.market.action_name]
    keys += [key for remedy in remedies for key in remedy.infos(0)]
    if len(set(keys)) < len(keys):
        return "a remedy whose infos replace others"
    return "an environment that renders" if env.render_mode else None


def _compiled_for(run: Run) -> Engine | str:
    learners = list(run.learners.values())
    injects = own_injectors(run.env)
    for each in learners:
        if injects and not hasattr(each, "inject"):
            return f"{type(each).__name__}, which cannot take your remedy's synthetic transitions"
    kind, has_table = type(learners[0]), run.market_env.market.outcomes is not None
    if not has_table and any(isinstance(each, RegretTax) for each in run.remedies):
        return "RegretTax in a market that is played by formula"
    if hasattr(kind, "own_engine") and all(
        type(e) is kind and name_as_shipped(e) for e in learners
    ):
        return kind.own_engine(run)
    if not has_table:
        return "a market that is played by formula, unless all its learners are DQN"
    if all(follows_rules(each) or _is_compiled_rule(each) for each in learners):
        return TABULAR if tabular.allows(run) else STEPWISE
    names = " and ".join(type(learner).__name__ for learner in learners)
    return f"{names}, which are not all DQN, or all built-in tabular learners and rules as shipped"


def _is_compiled_rule(player: Any) -> bool:
    return type(player) is RuleRival and is_unpatched(player) and player.can_be_compiled
