"""The uncompiled loop: any environment, any learners."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from curb_agents.training.curves import record_step
from curb_agents.training.run import Run
from curb_agents.training.transitions import copied, deliver_step
from curb_envs.play.env import Step
from curb_jit import direct
from curb_wrappers.rules import add_measures


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    env, learners = run.env, run.learners
    changes = _policy_changes(run)
    # The infos hold the measures of one remedy, and a subclass may have changed them there.
    measuring = [each.infos(0) for each in run.remedies.having(add_measures)]
    in_infos = len(measuring) == 1 and measuring[0].keys() >= {"tv", "penalty"}
    measure, record = direct(add_measures), direct(record_step)
    for _ in range(steps):
        if not env.agents:
            run.observations, _ = env.reset()
        seen = copied(run.observations)
        actions = {agent: learners[agent].act(seen[agent]) for agent in env.agents}
        step = env.step(actions)
        run.observations = step[0]
        deliver_step(env, learners, seen, actions, step)
        before, changes = changes, _policy_changes(run)
        changed = changes != before or not run.can_converge
        row = _figures(run, actions, step, in_infos)
        if measuring and not in_infos:
            measure(run.remedies.core, len(learners), row[2 * len(learners) + 1 :])
        if record(run.recording, row, changed):
            return


def _policy_changes(run: Run) -> int:
    return sum([each.policy_changes for each in run.learners.values()]) if run.can_converge else 0


def _figures(run: Run, actions: Mapping[Any, Any], step: Step, measured: bool) -> np.ndarray:
    """A step's row of the `Recording`. An agent that has left adds nothing."""
    n, (_, rewards, _, _, infos) = len(run.learners), step
    row = [0.0] * (4 * n + 1)
    row[2 * n] = math.nan
    for firm, agent in enumerate(run.learners):
        if agent in actions:
            info = infos.get(agent, {})
            if measured:
                row[2 * n + 1 + firm], row[3 * n + 1 + firm] = info["tv"], info["penalty"]
            if run.market:
                row[firm], row[n + firm] = info["profit"], info[run.market.action_name]
                row[2 * n] = info.get("consumer_surplus", math.nan)
            else:
                row[firm] = rewards[agent] + sum(each.deducted(firm) for each in run.remedies)
                row[n + firm] = actions[agent] if np.ndim(actions[agent]) == 0 else math.nan
    return np.array(row, float)
