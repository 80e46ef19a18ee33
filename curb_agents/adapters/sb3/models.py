"""Moving a built Stable-Baselines3 model to another environment, or copying it."""

import copy
import io
from typing import Any

import gymnasium
import numpy as np

from curb_agents.adapters.sb3.buffers import has_replay
from curb_agents.adapters.sb3.turns import PrivateRandomness
from curb_envs.seats.trained import unseen_wrappers


def environment_for(model: Any, env: gymnasium.Env) -> Any:
    """`env` as a `VecEnv` for `model`, under the model's `VecNormalize` and its statistics."""
    if dropped := unseen_wrappers(model).wrappers:
        raise ValueError(
            f"This {type(model).__name__} was built under "
            f"{' and '.join(type(each).__name__ for each in dropped)}, which it would now "
            "train without: go on in its Gymnasium seat. Or wrap the parallel environment alike, "
            "and pass the model loaded with env= a bare seat."
        )
    vector = model._wrap_env(env, model.verbose)
    if normalizer := model.get_vec_normalize_env():
        normalizer = copy.copy(normalizer)
        normalizer.set_venv(vector)
        return normalizer
    return vector


def copy_of(model: Any, env: gymnasium.Env) -> Any:
    """A model for the one environment `env`, with the weights, optimiser and buffer of `model`."""
    vector = environment_for(model, env)
    for statistics in ("obs_rms", "ret_rms"):
        if statistics in vars(vector):
            setattr(vector, statistics, copy.deepcopy(getattr(vector, statistics)))
    # A model holds open files and autograd's graphs, which `deepcopy` refuses.
    file = io.BytesIO()
    model.save(file)
    file.seek(0)
    with PrivateRandomness().in_use():
        own = type(model).load(file, vector, device=model.device)
    if has_replay(model) and model.n_envs == 1:
        own.replay_buffer = copy.deepcopy(model.replay_buffer)
    elif has_replay(model):
        _line_up(model.replay_buffer, own.replay_buffer)
    return own


def _line_up(wide: Any, narrow: Any) -> None:
    """Put the rows of several environments into a buffer for one, oldest first."""
    size = wide.size()
    total = size * wide.n_envs
    oldest = wide.pos if wide.full else 0
    for name, table in vars(wide).items():
        if isinstance(table, np.ndarray) and table.shape[:2] == (wide.buffer_size, wide.n_envs):
            rows = np.roll(table[:size], -oldest, axis=0).swapaxes(0, 1)
            getattr(narrow, name)[:total, 0] = rows.reshape(-1, *table.shape[2:])
    narrow.pos = total % narrow.buffer_size
    narrow.full = total >= narrow.buffer_size
