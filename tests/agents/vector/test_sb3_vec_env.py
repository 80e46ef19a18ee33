from functools import partial

import gymnasium
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3 import DQN
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from curb_agents import InjectionCallback, QLearner, sb3_vec_env

ID = "curb_agents:curb/BertrandCURB-v1"
OPTIONS = {"observation": "scaled", "max_cycles": 9, "curb": {"inject_every": 3, "window": 12}}


def pair(**options):
    singles = DummyVecEnv([partial(gymnasium.make, ID, **OPTIONS, **options)] * 3)
    return sb3_vec_env(ID, 3, **OPTIONS, **options), singles


def dqn(env):
    small = {"net_arch": [4]}
    return DQN("MlpPolicy", env, buffer_size=900, learning_starts=90, policy_kwargs=small, seed=0)


@pytest.mark.parametrize("rivals", [QLearner, lambda seen: 3])
def test_it_steps_as_a_dummy_vec_env_of_single_seats(same, rivals):
    ours, theirs = both = pair(rivals=rivals)
    assert ours.engine == ("compiled" if rivals is QLearner else "python")
    for each in both:
        each.seed(4)
        each.set_options([{"start": 2}, {}, {"start": 2}])
    same(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(15, size=(25, 3)):
        with pytest.raises(ValueError, match="In copy 2"):
            ours.step(np.array([0, 0, 15]))
        same(ours.step(actions), theirs.step(actions))
        same(ours.reset_infos, theirs.reset_infos)
        same(ours.get_attr("latest"), theirs.get_attr("latest"))


@pytest.mark.parametrize("wrap", [VecNormalize, partial(VecFrameStack, n_stack=2)])
def test_a_model_stores_the_same_real_and_synthetic_steps(same, wrap):
    models = [dqn(wrap(VecMonitor(env))).learn(120, InjectionCallback()) for env in pair()]
    ours, theirs = (model.replay_buffer for model in models)
    assert ours.pos == theirs.pos == 40 + 13 * 5
    for name in ("observations", "actions", "rewards", "next_observations", "dones", "timeouts"):
        same(getattr(ours, name), getattr(theirs, name))
    same(*([(e["r"], e["l"]) for e in model.ep_info_buffer] for model in models))


def test_a_missing_callback_is_noticed_unless_you_only_evaluate(no_warnings):
    with pytest.warns(UserWarning, match="InjectionCallback"):
        model = dqn(VecMonitor(sb3_vec_env(ID, 3, **OPTIONS))).learn(90)
    with no_warnings():
        options = OPTIONS | {"curb": {"warn_unread": False}}
        evaluate_policy(model, VecMonitor(sb3_vec_env(ID, 3, seed=0, **options)), 12)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="not a CURB seat"):
        sb3_vec_env("CartPole-v1", 2)
    with pytest.raises(AttributeError, match="engine='python'"):
        sb3_vec_env(ID, 2).set_attr("rivals", "nash")
