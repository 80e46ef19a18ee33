import numpy as np
import pandas as pd
import pytest

import curb_agents
from curb_agents import QLearner, train, train_many
from curb_envs import bertrand_v0, cournot_v0
from curb_wrappers import CURB


def logged(env, learner, steps, **options):
    rows = {}
    result = train(env, learner, steps, log=lambda v, step: rows.update({step: v}), **options)
    assert all(
        type(step) is int and {*map(type, v.values())} == {float} for step, v in rows.items()
    )
    return result, pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")


@pytest.mark.parametrize("max_cycles", [None, 70])
@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("QLearner", "python"),
        *((n, "compiled") for n in ("QLearner", "SarsaLearner", "DQNLearner")),
    ],
)
def test_a_log_is_the_curves_and_changes_nothing(name, engine, max_cycles):
    env, learner = CURB(bertrand_v0.parallel_env(max_cycles=max_cycles)), getattr(curb_agents, name)
    result, log = logged(env, learner, 2345, engine=engine, points=2)
    pd.testing.assert_frame_equal(log, result.to_frame(), check_exact=True)
    unlogged = train(env, learner, 2345, engine=engine, points=2)
    pd.testing.assert_frame_equal(log, unlogged.to_frame(), check_exact=True)


def test_a_run_of_unknown_length_is_logged_to_its_last_step():
    env, options = cournot_v0.parallel_env(), {"until_converged": True, "patience": 1234}
    result, log = logged(env, ["nash", "best_response"], 10**6, **options)
    assert log.index[-1] == result.steps == 1234
    mean = np.average(log.quantity_1, weights=np.diff(log.index, prepend=0))
    assert mean == pytest.approx(result.curves.overall(result.curves.actions)[1])
    assert log.tv.isna().all()


def test_it_is_called_while_training_goes_on():
    env, played = bertrand_v0.parallel_env(), []
    train(env, QLearner, 100, points=4, log=lambda *_: played.append(env.periods_played))
    assert played == [25, 50, 75, 90, 100]


def test_tensorboard_reads_it_back(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(tmp_path) as writer:

        def log(values, step):
            for name, value in values.items():
                writer.add_scalar(name, value, step)

        curves = train(CURB(bertrand_v0.parallel_env()), QLearner, 2000, points=20, log=log).curves
    events = EventAccumulator(str(tmp_path)).Reload()
    truths = {"collusion_index": curves.collusion_index, "price_1": curves.actions[:, 1]}
    truths |= {"tv": curves.tv.mean(axis=1), "penalty": curves.penalty.mean(axis=1)}
    for name, truth in truths.items():
        assert [each.step for each in events.Scalars(name)] == curves.steps.tolist()
        assert [each.value for each in events.Scalars(name)] == pytest.approx(truth, 1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="log='runs' is not valid"):
        train(bertrand_v0.parallel_env(), QLearner, 10, log="runs")
    with pytest.raises(ValueError, match="call train for each seed"):
        train_many(bertrand_v0.parallel_env(), QLearner, 10, log=print)
