import copy
import gc
import pickle

import gymnasium
import numpy as np
import pytest
import supersuit
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, SubprocVectorEnv, VectorEnvNormObs
from tianshou.utils.net.common import Net

from curb_agents.adapters.tianshou import (
    FirmsVectorEnv,
    InjectingBuffer,
    PrioritizedInjectingBuffer,
)
from curb_envs import bertrand_v0
from curb_wrappers import CURB

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:n_episode=1 should")]


def collector(envs, buffer):
    network = Net(state_shape=2, action_shape=15, hidden_sizes=[8])
    policy = DiscreteQLearningPolicy(model=network, action_space=envs.action_space[0])
    made = Collector(policy, envs, buffer)
    made.reset(reset_buffer=False, gym_reset_kwargs={"seed": 0})
    return made


def game(**curb):
    market = bertrand_v0.parallel_env(observation="scaled", max_cycles=20)
    return CURB(market, inject_every=10, **curb)


def seat(**curb):
    name, curb = "curb_agents:curb/BertrandCURB-v1", {"inject_every": 10, **curb}
    return gymnasium.make(name, observation="scaled", max_cycles=20, curb=curb)


@pytest.mark.parametrize("remedy", ["curb", "tax"])
def test_both_firms_are_paid_and_injected(example, rewards, remedy):
    buffer = example("tianshou_pair", 110, remedy)["buffer"]
    rows = buffer[:]
    assert len(rows) == (230 if remedy == "curb" else 220)
    for firm in range(2):
        own = rows[rows.obs.agent_id == f"firm_{firm}"]
        if remedy == "curb":
            assert np.flatnonzero(own.info.synthetic).tolist() == [100, 101, 102, 103, 104]
            made = own[100:105]
            assert (made.act == 1).all()
            assert (made.rew[:, firm] == rewards[1, 13, 0]).all()
            assert len(np.unique(made.obs.obs, axis=0)) > 2
            assert ((15 * made.obs_next.obs).astype(int) == np.roll([1, 13], firm)).all()
            assert not made.terminated.any()
            own = own[~own.info.synthetic]
        joint = (own.obs_next.obs * 15).astype(int)
        assert (joint[:, firm] == own.act).all()
        taken = own.info.penalty if remedy == "curb" else own.info.tax
        assert remedy == "curb" or taken.any()
        np.testing.assert_allclose(own.rew[:, firm] + taken, rewards[*joint.T, firm])


@pytest.mark.parametrize(
    ("kind", "options"),
    [(InjectingBuffer, {}), (PrioritizedInjectingBuffer, {"alpha": 0.6, "beta": 0.4})],
)
def test_episodes_and_returns_leave_synthetic_rows_out(kind, options):
    envs = FirmsVectorEnv([lambda: game(firms=[1])] * 2)
    buffer = kind(400, envs, **options)
    stats = collector(envs, buffer).collect(n_episode=4, random=True)
    rows = buffer.sample_indices(0)
    synthetic = buffer.info.synthetic[rows]
    assert (len(rows), synthetic.sum()) == (100, 20)
    assert set(buffer.obs.agent_id[rows[synthetic]]) == {"firm_1"}
    assert stats.lens.tolist() == [20] * 4
    np.testing.assert_allclose(stats.returns.sum(0), buffer.rew[rows[~synthetic]].sum(0))
    assert (buffer.next(rows[synthetic]) == rows[synthetic]).all()
    assert not buffer.info.synthetic[buffer.next(rows[~synthetic])].any()
    assert len(pickle.loads(pickle.dumps(buffer))) == 100


def test_a_wrapped_seat(rewards):
    envs = DummyVectorEnv([lambda: gymnasium.wrappers.TransformReward(seat(), lambda r: 2 * r)] * 2)
    buffer = InjectingBuffer(400, envs)
    collector(envs, buffer).collect(n_step=80)
    rows = buffer[:]
    assert len(rows) == 120
    assert rows.rew[rows.info.synthetic].tolist() == [2 * rewards[1, 13, 0]] * 40


def test_made_up_states_pass_a_normaliser_at_the_end_of_an_episode():
    wrapped = DummyVectorEnv([lambda: gymnasium.wrappers.NormalizeObservation(seat())] * 2)
    for envs in (wrapped, VectorEnvNormObs(DummyVectorEnv([seat] * 2))):
        buffer = InjectingBuffer(400, envs)
        collector(envs, buffer).collect(n_step=80)
        assert buffer[:].info.synthetic.sum() == 40


@pytest.fixture(params=["pickle", "deepcopy", "hdf5"])
def restored(request, tmp_path):
    def through_hdf5(buffer):
        buffer.save_hdf5(tmp_path / "buffer.hdf5")
        return type(buffer).load_hdf5(tmp_path / "buffer.hdf5")

    ways = {"pickle": lambda buffer: pickle.loads(pickle.dumps(buffer)), "hdf5": through_hdf5}
    return ways.get(request.param, copy.deepcopy)


def test_a_restored_buffer_goes_on_in_new_games(restored, rewards, no_warnings):
    first, second = (FirmsVectorEnv([lambda: game()] * 4) for _ in range(2))
    buffer = PrioritizedInjectingBuffer(400, first, alpha=0.6, beta=0.4)
    collector(first, buffer).collect(n_step=80, random=True)
    buffer = restored(buffer)
    with no_warnings():
        collector(second, buffer).collect(n_step=160, random=True)
    rows = buffer[:]
    assert rows.rew[rows.info.synthetic].sum(1).tolist() == [rewards[1, 13, 0]] * 120


def test_a_restored_buffer_follows_the_wrappers_of_the_seats_that_it_is_told_of(restored, rewards):
    envs = DummyVectorEnv([lambda: gymnasium.wrappers.TransformReward(seat(), lambda r: 2 * r)])
    buffer = InjectingBuffer(400, envs)
    collector(envs, buffer).collect(n_step=10)
    with pytest.raises(ValueError, match="set_env"):
        collector(envs, restored(buffer)).collect(n_step=10)
    buffer = restored(buffer)
    buffer.set_env(envs)
    collector(envs, buffer).collect(n_step=20)
    rows = buffer[:]
    assert rows.rew[rows.info.synthetic].tolist() == [2 * rewards[1, 13, 0]] * 15


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_seat_in_another_process(rewards):
    envs = SubprocVectorEnv([seat], context="fork")
    buffer = InjectingBuffer(400, envs)
    collector(envs, buffer).collect(n_step=40)
    envs.close()
    rows = buffer[:]
    assert rows.rew[rows.info.synthetic].tolist() == [rewards[1, 13, 0]] * 20


def test_the_papers_states_from_a_game(papers_rows):
    envs = FirmsVectorEnv([lambda: game(injection="paper")])
    buffer = InjectingBuffer(400, envs)
    collector(envs, buffer).collect(n_step=40, random=True)
    rows = buffer[:][buffer[:].info.synthetic & (buffer[:].obs.agent_id == "firm_0")]
    assert len(rows) == 10
    papers_rows(rows.obs.obs, rows.act, rows.rew[:, 0], rows.obs_next.obs)


def test_the_papers_states_from_a_seat_are_normalised_like_real_ones(papers_rows):
    envs = VectorEnvNormObs(DummyVectorEnv([lambda: seat(preset="paper")]))
    buffer = InjectingBuffer(400, envs)
    collector(envs, buffer).collect(n_step=10, random=True)
    rows = buffer[:][10:]
    assert len(rows) == 5
    papers_rows(rows.obs, rows.act, rows.rew, rows.obs_next, envs.get_obs_rms().norm)


def test_a_stock_buffer_is_warned_of_by_a_seat_and_refused_by_a_game():
    gc.collect()  # The injecting buffers of other tests.
    with pytest.warns(UserWarning, match="Nothing reads"):
        collector(DummyVectorEnv([seat]), VectorReplayBuffer(99, 1)).collect(n_step=50)
    with pytest.raises(ValueError, match="give the collector an InjectingBuffer"):
        collector(FirmsVectorEnv([game]), VectorReplayBuffer(200, 2)).collect(n_step=100)


@pytest.mark.parametrize("make", [lambda: DummyVectorEnv([seat]), lambda: FirmsVectorEnv([game])])
def test_a_test_collector_beside_an_injecting_buffer_sets_off_no_alarm(make):
    training, testing = make(), make()
    buffer = InjectingBuffer(400, training)
    stats = collector(testing, VectorReplayBuffer(400, len(testing))).collect(n_step=120)
    assert (stats.n_collected_steps, len(buffer)) == (120, 0)


def test_bad_input():
    envs = FirmsVectorEnv([game])
    with pytest.raises(ValueError, match="stack_num"):
        InjectingBuffer(10, envs, stack_num=2)
    with pytest.raises(ValueError, match="vector environment itself"):
        InjectingBuffer(10, 2)
    with pytest.raises(ValueError, match="multiple of 2 episodes"):
        collector(envs, InjectingBuffer(99, envs)).collect(n_episode=1)
    with pytest.raises(ValueError, match="ParallelEnv"):
        FirmsVectorEnv([seat])


def test_a_wrapper_that_synthetic_rewards_go_round_is_refused():
    game = CURB(bertrand_v0.parallel_env(), inject_every=1)
    envs = FirmsVectorEnv([lambda: supersuit.reward_lambda_v0(game, lambda reward: 2 * reward)])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="outside CURB changes rewards"):
        envs.step(np.array([1, 2]))
