"""What a remedy costs to run, for experiments that name this as their `measure`."""

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import Result
from curb_benchmarks.analysis.classics import Retrain
from curb_wrappers import rules
from curb_wrappers.remedy import remedies_of


def money_moved(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """What remedies add to or take from a firm in a period, as a share of its monopoly profit.

    It is a mean over about 200 periods, spread evenly over the same run played again.
    """
    moved: list[float] = []

    def watch(played: ParallelEnv) -> None:
        game, core = played.unwrapped.game, remedies_of(played).core
        for firm, reward in enumerate(game.rewards[game.position["outcome"][0]].tolist()):
            moved.append(abs(rules.shape(core, firm, reward) - reward))

    if remedies_of(env).having(rules.shape):
        retrain(result.seed, watch)
    return {"money_moved": float(np.mean(moved or 0.0))}
