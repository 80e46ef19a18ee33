import atexit
from functools import partial

import numpy as np
import pytest
import torch
from torchrl.collectors import Collector
from torchrl.envs import (
    CatFrames,
    Compose,
    GymEnv,
    ObservationNorm,
    PettingZooWrapper,
    RewardScaling,
    SerialEnv,
    StepCounter,
    TransformedEnv,
    UnsqueezeTransform,
    check_env_specs,
)

from curb_agents.adapters.torchrl import InjectedInfos, with_injected
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Continuous

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL")]
SEEN, REWARD = ("firm", "observation"), ("firm", "reward")


@pytest.fixture(autouse=True)
def at_exit(monkeypatch):
    monkeypatch.setattr(atexit, "register", (functions := []).append)
    return functions


def game(**curb):
    return CURB(bertrand_v0.parallel_env(observation="scaled"), inject_every=5, **curb)


def test_synthetic_rows_reach_the_buffer(example, rewards, papers_rows):
    rows = example("torchrl_iql", 110)["buffer"][:]
    assert len(rows) == 115
    assert rows["firm", "synthetic"].all(1).flatten().nonzero().flatten().tolist() == [
        *range(100, 105)
    ]
    made = rows[100:105]
    assert (made["firm", "action"] == 1).all()
    assert (made["next"][REWARD] == np.float32(rewards[1, 13, 0])).all()
    papers_rows(*synthetic_columns(rows))
    assert not made["next", "firm", "terminated"].any()


def test_under_the_tax(example, rewards):
    rows = example("torchrl_iql", 50, "tax")["buffer"][:]
    tax = rows["next", "firm", "info", "tax"]
    assert len(rows) == 50
    assert tax.any()
    paid = rewards[*rows["firm", "action"].numpy().T]
    np.testing.assert_allclose(rows["next"][REWARD][..., 0] + tax, paid, atol=1e-5)


@pytest.mark.parametrize("categorical", [True, False])
def test_a_firm_outside_curb_repeats_its_real_step(categorical):
    env = PettingZooWrapper(InjectedInfos(game(firms=[1])), categorical_actions=categorical)
    rows = with_injected(env.rollout(5))
    assert rows["firm", "synthetic"][..., 0].sum(0).tolist() == [0, 5]
    for key in (SEEN, ("firm", "action"), ("next", *REWARD), ("next", *SEEN)):
        assert (rows[key][5:, 0] == rows[key][4, 0]).all()
    actions = rows["firm", "action"][5:, 1]
    assert (actions if categorical else actions.int().argmax(-1)).tolist() == [1] * 5


def test_transforms_are_followed_or_refused():
    env = PettingZooWrapper(InjectedInfos(Continuous(game(injection="nash"))))
    rows = with_injected(TransformedEnv(env, ObservationNorm(10, 1, in_keys=[SEEN])).rollout(5))
    assert (rows[SEEN][5:] == rows["next"][SEEN][4]).all()
    assert rows[SEEN].min() > 10
    np.testing.assert_allclose(rows["firm", "action"][5:], -0.8)
    with pytest.raises(ValueError, match="turned the reward"):
        with_injected(TransformedEnv(env, RewardScaling(0, 2, in_keys=[REWARD])).rollout(5))
    with pytest.raises(ValueError, match="InjectedInfos"):
        with_injected(PettingZooWrapper(game()).rollout(2))


def synthetic_columns(rows):
    rows = rows[rows["firm", "synthetic"][:, 0, 0]]
    keys = SEEN, ("firm", "action"), ("next", *REWARD), ("next", *SEEN)
    return [rows[key][:, 0].numpy() for key in keys]


def test_the_papers_states_pass_through_transforms_that_are_handed_over(papers_rows):
    def bare():
        return PettingZooWrapper(InjectedInfos(game()), seed=0)

    papers_rows(*synthetic_columns(with_injected(bare().rollout(10))))
    papers_rows(*synthetic_columns(with_injected((plain := bare()).rollout(10), plain)))
    env = TransformedEnv(bare(), Compose(StepCounter(), ObservationNorm(10, 2, in_keys=[SEEN])))
    papers_rows(*synthetic_columns(with_injected(env.rollout(10), env)), lambda s: 10 + 2 * s)
    with pytest.raises(ValueError, match="pass TorchRL's env"):
        with_injected(env.rollout(10))
    frames = partial(CatFrames, 2, in_keys=[SEEN], reset_key="_reset")
    for stack in (frames(dim=-1), Compose(UnsqueezeTransform(-2, in_keys=[SEEN]), frames(dim=-2))):
        stacked = TransformedEnv(bare(), stack)
        columns = synthetic_columns(with_injected(stacked.rollout(10), stacked))
        seen, actions, paid, following = (each.reshape(10, -1) for each in columns)
        assert (seen[:, :2] == seen[:, 2:]).all() and (following[:, :2] == seen[:, 2:]).all()
        papers_rows(seen[:, 2:], actions, paid, following[:, 2:])


@pytest.mark.parametrize(
    ("curb", "options", "ends"),
    [
        ({"injection": "nash"}, {}, (False, False, False)),
        ({"injection": "adaptive"}, {}, (True, True, False)),
        ({"injection": "adaptive", "firms": [1]}, {}, (True, True, True)),
        ({"injection": "adaptive", "firms": [1]}, {"done_on_any": False}, (True, False, False)),
    ],
)
def test_root_flags_sum_up_the_firms_own(curb, options, ends):
    market = bertrand_v0.parallel_env(observation="scaled", max_cycles=5)
    env = PettingZooWrapper(InjectedInfos(CURB(market, inject_every=5, **curb)), seed=0, **options)
    env = TransformedEnv(env, StepCounter())
    torch.manual_seed(0)
    last = with_injected(env.rollout(5), env)[-1]["next"]
    assert tuple(last[flag].item() for flag in ("done", "terminated", "truncated")) == ends


def test_synthetic_rows_of_a_batched_environment_continue_no_trajectory():
    env = SerialEnv(2, lambda: PettingZooWrapper(InjectedInfos(game())))
    (batch,) = Collector(env, None, frames_per_batch=10, total_frames=10)
    trajectories = with_injected(batch, env)["collector", "traj_ids"]
    assert sorted(trajectories.unique(return_counts=True)[1].tolist()) == [1] * 10 + [5, 5]


def test_a_shared_state_is_refused():
    env = PettingZooWrapper(InjectedInfos(game()), return_state=True)
    with pytest.raises(ValueError, match="shared state"):
        with_injected(env.rollout(5))


def test_batches_that_never_go_through_with_injected_are_warned_of(at_exit):
    batch = PettingZooWrapper(InjectedInfos(game())).rollout(10)
    with pytest.warns(UserWarning, match="with_injected"):
        at_exit[-1]()
    with_injected(batch)
    at_exit[-1]()


def test_gym_env_is_refused_a_seat_that_injects():
    with pytest.raises(ValueError, match="GymEnv drops the infos"):
        GymEnv("curb_agents:curb/BertrandCURB-v1")


@pytest.mark.parametrize(
    ("name", "options"),
    [("curb_envs:curb/Cournot-v0", {}), ("curb_agents:curb/BertrandCURB-v1", {"curb": False})],
)
def test_gym_env_makes_a_seat(name, options):
    env = GymEnv(name, frame_skip=2, max_cycles=6, **options)
    check_env_specs(env)
    assert len(env.rollout(10)) == 3
    with pytest.raises(ValueError, match="Did you mean 'n_firms'"):
        GymEnv(name, n_firm=3)
