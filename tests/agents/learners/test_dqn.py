import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

from curb_agents import DQNLearner, Frozen, Role, train, train_many
from curb_agents.engines import choice
from curb_agents.learners.dqn.networks import Networks, one_thread
from curb_agents.training.run import Run
from curb_envs import bertrand_v0, cournot_v0, noisy_cournot_v0
from curb_wrappers import CURB

QUICK = partial(DQNLearner, exploration_decay=5e-3, buffer_size=200)
AUTHORS = partial(QUICK, reward_units="profit", full_range=True)


def assert_same(a, b):
    np.testing.assert_array_equal(a.curves.actions, b.curves.actions)
    for agent, learner in a.learners.items():
        for name, array in learner.snapshot().items():
            np.testing.assert_array_equal(array, b.learners[agent].snapshot()[name], name)


@pytest.mark.parametrize("compiled", [True, False], ids=["as on the CPU", "as on other devices"])
@pytest.mark.parametrize(
    ("hidden", "size", "levels"),
    [((32, 32), 32, 10**6), ((32, 32), 32, 4), ((33, 5), 19, 7), ((), 1, 2), ((8,), 300, 10**6)],
)
def test_a_batched_update_equals_separate_updates_by_autograd_and_torchs_adam(
    compiled, hidden, size, levels
):
    """With few `levels`, observations repeat within a batch and from one to the next."""
    env, rng = bertrand_v0.parallel_env(), np.random.default_rng(0)
    make = partial(DQNLearner, hidden=hidden, batch_size=size, target_every=5)
    parts = [make(Role.of(env, "firm_0", seed)).network for seed in range(3)]
    models = []
    for part in parts:
        part.age = size - 1
        linears = [torch.nn.Linear(w.shape[2], w.shape[1]) for w, _ in part.layers]
        for linear, (weight, bias) in zip(linears, part.layers, strict=True):
            linear.load_state_dict({"weight": weight[0], "bias": bias[0, :, 0]})
        model = torch.nn.Sequential(*[m for each in linears for m in (torch.nn.ReLU(), each)][1:])
        models.append((model, copy.deepcopy(model), torch.optim.Adam(model.parameters(), 1e-3)))

    with Networks.stacked(parts) as whole:
        whole.compiled = compiled
        for age in range(size, size + 20):
            batch = rng.random((3, 7, size), np.float32)
            batch[:, :4] = (batch[:, :4] * levels).round() / levels
            batch[:, 4], batch[:, 6] = (rng.integers(n, size=(3, size)) for n in (15, 2))
            whole.learn(batch)
            for (model, target, adam), rows in zip(models, torch.from_numpy(batch).mT, strict=True):
                wanted = rows[:, 5] + 0.95 * rows[:, 6] * target(rows[:, 2:4]).amax(1).detach()
                adam.zero_grad()
                chosen = model(rows[:, :2])[range(size), rows[:, 4].long()]
                torch.nn.functional.mse_loss(chosen, wanted).backward()
                adam.step()
                if age % 5 == 0:
                    target.load_state_dict(model.state_dict())
        values = whole.values(batch[:, :2])

    for found, inputs, (model, *_) in zip(values, batch[:, :2], models, strict=True):
        np.testing.assert_allclose(found.T, model(torch.from_numpy(inputs.T)).detach(), atol=1e-4)
    for part, (model, *_) in zip(parts, models, strict=True):
        expected = torch.cat([weights.detach().flatten() for weights in model.parameters()])
        torch.testing.assert_close(part.weights[0, : len(expected)], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "env",
    [
        bertrand_v0.parallel_env(max_cycles=90),
        CURB(bertrand_v0.parallel_env(observation="scaled")),
        CURB(cournot_v0.parallel_env(n_firms=3, memory=2), injection="adaptive", inject_every=30),
        CURB(noisy_cournot_v0.parallel_env(), injection="literal"),
    ],
)
@pytest.mark.slow
def test_engines_agree(env):
    a, b = (train(env, QUICK, 350, engine=engine) for engine in ("python", "auto"))
    assert (a.engine, b.engine) == ("python", "compiled")
    assert_same(a, b)


def test_no_run_affects_another_even_when_it_blows_up():
    market = bertrand_v0.parallel_env()
    alone = train(CURB(market), QUICK, 300, seed=1)
    assert_same(alone, train_many([market, CURB(market)], QUICK, 300, seeds=3)[4])
    runs = [Run(CURB(bertrand_v0.parallel_env()), QUICK, 300, seed) for seed in range(3)]
    runs[0].learners["firm_1"].network.weights.fill_(torch.nan)
    choice.advance(runs)
    assert_same(alone, runs[1].result("compiled"))


def test_a_restored_learner_forgets_the_values_of_its_former_target():
    env = bertrand_v0.parallel_env(n_actions=4)
    used, other = (train(env, QUICK, 150, seed, "python").learners for seed in (0, 1))
    for agent, learner in used.items():
        learner.restore(other[agent].snapshot())
    assert_same(*(train(env, each, 20, 2, "python") for each in (used, copy.deepcopy(other))))


def test_the_static_best_response_is_learned():
    env = bertrand_v0.parallel_env(n_actions=5)
    learners = [partial(DQNLearner, discount=0.5, exploration_decay=3e-4), Frozen(lambda _: 3)]
    learner = train(env, learners, 5000).learners["firm_0"]
    best = env.market.profits[:, 3, 0].argmax()
    assert learner.greedy(5 * best + 3) == best


@pytest.mark.parametrize("engine", ["python", "compiled"])
def test_injected_transitions_are_in_the_buffer(engine):
    env = CURB(bertrand_v0.parallel_env(), injection="nash")
    replay = train(env, DQNLearner, 320, engine=engine).learners["firm_1"].replay
    assert replay.stored[0] == 320 + 15
    for real in (99, 204, 309):
        state = replay.rows[real, 2:4]
        expected = [*state, *state, 1, env.market.rewards[13, 1, 1], 1]
        np.testing.assert_allclose(replay.rows[real + 1 : real + 6], [expected] * 5, rtol=1e-6)


@pytest.mark.parametrize("engine", ["python", "compiled"])
def test_the_authors_network_sees_prices_from_0_to_1_and_learns_from_profit(engine):
    env = bertrand_v0.parallel_env()
    rows = train(env, AUTHORS, 200, engine=engine).learners["firm_1"].replay.rows
    joint = (14 * rows[:, 2:4]).round().astype(int)
    np.testing.assert_allclose(rows[:, 2:4], joint / 14, atol=1e-6)
    assert (joint[:, 1] == rows[:, 4]).all() and {0, 14} <= set(joint.flat)
    np.testing.assert_allclose(rows[:, 5], env.market.profits[*joint.T, 1], rtol=1e-6)
    with pytest.raises(ValueError, match="full_range=True needs a market's state index"):
        train(bertrand_v0.parallel_env(observation="scaled"), AUTHORS, 1)


@pytest.mark.parametrize("kind", [QUICK, AUTHORS])
def test_a_loaded_learner_goes_on_exactly(tmp_path, kind):
    env = CURB(bertrand_v0.parallel_env())
    learners = train(env, kind, 250).learners
    for agent, learner in learners.items():
        learner.save(tmp_path / agent)
    loaded = [DQNLearner.load(tmp_path / agent, device="cpu") for agent in learners]
    assert_same(train(env, learners, 150), train(env, loaded, 150))


def test_a_foreign_game(foreign, dilemma):
    game = foreign(dilemma, starts=[5, -2])
    env = CURB(game, injection="nash", payoffs=dilemma, aggressive="low")
    result = train(env, partial(QUICK, discount=0), 1200)
    assert result.actions == pytest.approx([5, -2], abs=0.05)


def test_bad_input():
    env = bertrand_v0.parallel_env()
    for options, message in [
        ({"device": "abacus"}, "device='abacus'"),
        ({"buffer_size": 10**9}, "limit is"),
        ({"hidden": [10**5] * 2}, "limit is"),
    ]:
        with pytest.raises(ValueError, match=message):
            train(env, partial(DQNLearner, **options), 1)
    learner = DQNLearner(Role.of(env, "firm_0"))
    with pytest.raises(ValueError, match="stored action=15"):
        learner.restore({**learner.snapshot(), "replay.rows": learner.replay.rows + 15})
    with pytest.raises(ValueError, match="fixed number of steps"):
        train(env, DQNLearner, 1, until_converged=True)


@pytest.mark.parametrize(("hidden", "size"), [((32, 32), 1), ((33, 17), 5), ((7,), 33)])
def test_the_engines_agree_for_products_of_any_shape(hidden, size):
    learner = partial(DQNLearner, hidden=hidden, batch_size=size)
    env = bertrand_v0.parallel_env()
    assert_same(train(env, learner, 60, 1, "python"), train_many(env, learner, 60, seeds=3)[1])


def test_overlapping_runs_leave_torch_its_threads(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    entered, left = threading.Event(), threading.Event()

    def later_run():
        with one_thread():
            entered.set()
            left.wait()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            pool.submit(later_run)
            entered.wait()
        left.set()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2
