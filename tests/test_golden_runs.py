"""Short runs whose results were released, and must not change.

`stored/golden.json` is the output of this file as a script, run on a release. One other action
anywhere in a run moves a figure by far more than the tolerance, which allows only for the rounding
in which processors differ. Runs are given their last injection here, as they were in that release.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from curb_agents import (
    DQNLearner,
    Exp3Learner,
    KleinLearner,
    QLearner,
    SarsaLearner,
    SynchronousLearner,
    UCBLearner,
    injected_in,
    train,
)
from curb_agents.training import freezing
from curb_envs import (
    MarketEnv,
    bertrand_v0,
    cournot_v0,
    homogeneous_v0,
    noisy_cournot_v0,
    platform_v0,
    sequential_v0,
)
from curb_wrappers import CURB, Continuous, Defection, Delay, RegretTax

GOLDEN = Path(__file__).parent / "stored" / "golden.json"
Q, SARSA, SYNCHRONOUS = (
    partial(kind, exploration_decay=3e-3) for kind in (QLearner, SarsaLearner, SynchronousLearner)
)
DQN = partial(DQNLearner, exploration_decay=1e-2, buffer_size=100, target_every=20)
bertrand, cournot = bertrand_v0.parallel_env, cournot_v0.parallel_env
AS_IN_0_3 = {"injection": "nash", "penalty_units": "reward"}
curb = partial(CURB, window=40, inject_every=9, **AS_IN_0_3)


def own_recipe(situation):
    return Defection([int(situation.rng.integers(4)), 9], advance=situation.firm == 0)


# Each is a function that makes the environment, and the learner.
RUNS = {
    "bertrand": (lambda: bertrand(max_cycles=411), Q),
    "nash": (lambda: CURB(bertrand(), **AS_IN_0_3), Q),
    "nash, in profit": (lambda: curb(bertrand(), 0.2, penalty_units="profit"), Q),
    "median": (lambda: curb(cournot(), injection="median"), Q),
    "literal": (lambda: curb(noisy_cournot_v0.parallel_env(), injection="literal"), Q),
    "adaptive": (lambda: curb(homogeneous_v0.parallel_env(n_actions=15), injection="adaptive"), Q),
    "observed": (lambda: curb(platform_v0.parallel_env(rule="dpdp"), injection="observed"), Q),
    "penalty alone": (
        lambda: CURB(
            platform_v0.parallel_env(), injection=None, divergence="js", penalty_units="reward"
        ),
        Q,
    ),
    "path": (lambda: curb(bertrand(shock=0.1), criterion="path", start=300, stop=900), Q),
    "percentile": (lambda: curb(bertrand(cost=[1, 0.8]), criterion="percentile", firms=[1]), Q),
    "three firms": (lambda: curb(bertrand(n_firms=3, n_actions=4, memory=2)), Q),
    "own recipe": (lambda: curb(bertrand(), injection=own_recipe), Q),
    "regret tax": (lambda: RegretTax(cournot()), Q),
    "learned tax": (lambda: RegretTax(bertrand(n_actions=5), payoffs="learned"), Q),
    "all three remedies": (lambda: curb(Delay(RegretTax(bertrand()), 2)), Q),
    "sarsa": (lambda: RegretTax(bertrand()), SARSA),
    "ucb": (lambda: RegretTax(bertrand(shock=0.1)), UCBLearner),
    "exp3": (lambda: RegretTax(homogeneous_v0.parallel_env()), Exp3Learner),
    "synchronous": (lambda: RegretTax(curb(bertrand(n_actions=5))), SYNCHRONOUS),
    "klein": (lambda: curb(sequential_v0.parallel_env()), KleinLearner),
    "dqn": (lambda: bertrand(observation="scaled"), DQN),
    "dqn, nash": (lambda: curb(cournot()), DQN),
    "paper": (lambda: CURB.paper(bertrand()), Q),
    "dqn, paper": (lambda: CURB.paper(bertrand(), window=40, inject_every=9), DQN),
}
SEATS = {
    "vector, learning rival": {"rivals": QLearner, "curb": {**AS_IN_0_3, "inject_every": 9}},
    "vector, rule rival": {"rivals": "tit_for_tat", "curb": {**AS_IN_0_3, "injection": "literal"}},
}


def trained(name, engine):
    make, learner = RUNS[name]
    # Rounding grows in a network, until it changes an action. So its runs are shorter.
    result = train(make(), learner, 150 if learner is DQN else 1500, 7, engine, points=3)
    figures = {key: np.nan_to_num(curve) for key, curve in result.curves._asdict().items()}
    if learner is DQN:
        figures["network"] = result.learners["firm_1"].values(make().reset(seed=0)[0]["firm_1"])
    elif hasattr(last := result.learners["firm_1"], "q"):
        figures["table"] = last.q.mean(axis=0)[:5]
    return figures


def seated(name, engine):
    seats = gymnasium.make_vec(
        "curb_agents:curb/BertrandCURB-v1", 2, engine=engine, max_cycles=70, **SEATS[name]
    )
    seats.reset(seed=7)
    real, synthetic = [], []
    for actions in np.random.default_rng(0).integers(15, size=(250, 2)):
        seen, rewards, *_, infos = seats.step(actions)
        real.append([*seen, *rewards, *infos["tv"]])
        synthetic += [each[1:5] for each in injected_in(infos, 1)]
    return {"real": np.mean(real, axis=0), "synthetic": np.sum(synthetic, axis=0)}


def quoted():
    """`replace` drops the market's formula, so that prices are rounded as they were then."""
    env = Continuous(RegretTax(MarketEnv(replace(bertrand().market))))
    env.reset(seed=7)
    draws = np.random.default_rng(0).uniform(-1, 1, (50, 2, 1)).astype(np.float32)
    paid = [env.step(dict(zip(env.agents, each, strict=True)))[1]["firm_0"] for each in draws]
    return {"rewards": np.sum(paid)}


PLAYS = {name: partial(trained, name) for name in RUNS}
PLAYS |= {name: partial(seated, name) for name in SEATS} | {"continuous": lambda _: quoted()}


@pytest.mark.parametrize("engine", ["auto", "python"])
@pytest.mark.parametrize("name", PLAYS)
def test_a_released_run_is_unchanged(name, engine, monkeypatch):
    monkeypatch.setattr(freezing, "SETTLING", 0)
    released, found = json.loads(GOLDEN.read_text())[name], PLAYS[name](engine)
    assert found.keys() == released.keys()
    for key, figure in released.items():
        tolerance = 1e-4 if key == "network" else 1e-9
        np.testing.assert_allclose(found[key], figure, tolerance, tolerance, err_msg=key)


if __name__ == "__main__":
    freezing.SETTLING = 0
    lines = [
        f"{json.dumps(name)}: {json.dumps(play('auto'), default=lambda array: array.tolist())}"
        for name, play in PLAYS.items()
    ]
    print("{", ",\n".join(lines), "}", sep="\n")
