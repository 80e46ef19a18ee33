import gymnasium
import numpy as np
import pytest

from curb_agents.seats.infos import note_reader


def assert_same(ours, theirs, where="the result"):
    """Equal in structure, type and every bit."""
    note_reader()  # This reads the arrays of synthetic transitions too.
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys(), where
        for key in theirs:
            assert_same(ours[key], theirs[key], key)
    elif isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other, where)
    else:
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs), (where, ours, theirs)


def play_alike(ours, theirs, steps=60):
    """Play both alike, with resets of every kind. Returns the count of synthetic transitions."""
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    rng, count, injected = np.random.default_rng(0), ours.num_envs, 0
    ours.action_space.seed(0)

    def reset(seed=None, **options):
        # Gymnasium takes the mask out of the options.
        assert_same(*(each.reset(seed=seed, options=dict(options)) for each in (ours, theirs)))

    reset(seed=3)
    for step in range(steps):
        actions = ours.action_space.sample()
        *_, truncated, infos = result = ours.step(actions)
        assert_same(result, theirs.step(actions))
        injected += infos["injected_count"].sum()
        if truncated.any() and ours.metadata["autoreset_mode"].value == "Disabled":
            reset(reset_mask=truncated)
        mask = np.arange(count) == rng.integers(count)
        if step % 17 == 9:
            reset(reset_mask=mask)
        if step == 26:
            reset(reset_mask=mask, start=1)
        if step == 31:
            reset(seed=[None if copy else 11 for copy in range(count)], start=2)
        if step == 44:
            reset(seed=20, reset_mask=mask)
    return injected


@pytest.fixture
def same():
    return assert_same


@pytest.fixture
def alike():
    return play_alike


@pytest.fixture
def paired():
    return make_twins


def make_twins(name="Bertrand", mode="NextStep", copies=3, **options):
    """Our vector environment, and Gymnasium's of single seats."""
    name = f"curb_agents:curb/{name}CURB-v1"
    options = {"max_cycles": 9, "curb": {"window": 12, "inject_every": 3}, **options}
    mode = {"autoreset_mode": gymnasium.vector.AutoresetMode(mode)}
    ours = gymnasium.make_vec(name, copies, **mode, **options)
    options = {"disable_env_checker": True, **options}
    return ours, gymnasium.make_vec(name, copies, "sync", mode, **options)
