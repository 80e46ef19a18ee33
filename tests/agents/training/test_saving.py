"""A saved result is the result: in its figures, its diagnosis and all further training."""

import dataclasses
import json
from functools import partial

import numpy as np
import pytest

from curb_agents import (
    Frozen,
    QLearner,
    Result,
    archives,
    cross_play,
    diagnose,
    language_model,
    train,
)
from curb_agents.learners.registry import LEARNERS, learner_class
from curb_envs import bertrand_v0, sequential_v0
from curb_envs.seats.rivals import GrimTrigger
from curb_wrappers import CURB, Delay


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(result, **options):
        result.save(path := tmp_path / "new folder" / "run", **options)
        return Result.load(path)

    return saved_and_loaded


def assert_same(first, second):
    for field in dataclasses.fields(Result):
        one, other = getattr(first, field.name), getattr(second, field.name)
        assert type(one) is type(other), field.name
        if field.name != "learners":
            np.testing.assert_equal(one, other)


@pytest.mark.parametrize("name", LEARNERS)
def test_every_built_in_learner(again, name):
    env = CURB((sequential_v0 if name == "klein" else bertrand_v0).parallel_env())
    result = train(env, learner_class(name), 333, seed=4, engine="python")
    loaded = again(result)
    assert_same(result, loaded)
    assert str(diagnose(env, loaded)) == str(diagnose(env, result))
    later = [train(env, each.learners, 333, seed=5, engine="python") for each in (result, loaded)]
    assert_same(*later)
    for first, second in zip(*(each.learners.values() for each in later), strict=True):
        assert type(first) is type(second) and first.settings == second.settings
        np.testing.assert_equal(first.snapshot(), second.snapshot())


@pytest.mark.parametrize("rival", ["tit_for_tat", GrimTrigger, np.int64(3), "frozen"])
def test_rules_frozen_learners_and_what_a_delay_hides(again, rival):
    env = Delay(bertrand_v0.parallel_env(), periods=2)
    trained = train(env, QLearner, 100, engine="python").learners["firm_1"]
    rival = Frozen(trained) if rival == "frozen" else rival
    result = train(env, [partial(QLearner, discount=0.8), rival], 100, engine="python")
    loaded = again(again(result))
    assert_same(*(train(env, each.learners, 100, engine="python") for each in (result, loaded)))
    assert str(diagnose(env, loaded, trials=5)) == str(diagnose(env, result, trials=5))
    met = [cross_play(env, [each] * 2, 20, engine="python").indices for each in (result, loaded)]
    assert np.array_equal(*met)
    with pytest.raises(ValueError, match="played under Delay"):
        diagnose(env.unwrapped, loaded)


def test_another_librarys_game(again, foreign, dilemma):
    result = train(foreign(dilemma, starts=[2, -1]), QLearner, 50)
    assert_same(result, loaded := again(result))
    assert loaded.learners["player_0"].greedy(7) == result.learners["player_0"].greedy(7) >= 2


class Mine(QLearner):
    pass


def patched(role):
    learner = QLearner(role)
    learner.greedy = lambda state: 0
    return learner


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (Mine, "Mine"),
        (patched, "QLearner"),
        (Frozen(lambda state: 3), "Frozen"),
        (type("Rule", (GrimTrigger,), {}), "Rule"),
        (language_model(lambda _: '{"price": 1.5}'), "LanguageModelFirm"),
    ],
)
def test_what_cannot_be_stored_is_refused_by_name(again, tmp_path, learner, name):
    result = train(env := bertrand_v0.parallel_env(), [QLearner, learner], 5)
    (path := tmp_path / "kept").write_text("older work")
    with pytest.raises(ValueError, match=f"{name} of 'firm_1' cannot be stored"):
        result.save(path)
    assert path.read_text() == "older work"
    assert_same(result, bare := again(result, learners=False))
    with pytest.raises(ValueError, match="saved with learners=False"):
        diagnose(env, bare)


def test_learners_that_share_a_table_are_refused(again):
    result = train(bertrand_v0.parallel_env(), QLearner, 5)
    first, second = result.learners.values()
    assert again(train(bertrand_v0.parallel_env(), [Frozen(first), Frozen(first)], 5)).learners
    second.table = second.core = first.table
    with pytest.raises(ValueError, match="share a table"):
        again(result)


def test_a_damaged_file(tmp_path):
    result, path = train(bertrand_v0.parallel_env(n_actions=4), QLearner, 50), tmp_path / "run.npz"
    result.save(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(dict(archive)["header"].tobytes())["format_version"] == 1
    header, arrays = archives.load(path, "Result")
    for place in rng.integers(len(whole), size=40):
        path.write_bytes(whole[:place])
        with pytest.raises(archives.DamagedFileError, match=r"run\.npz is damaged"):
            Result.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            assert_same(Result.load(path), result)  # The bit may be one that means nothing.
        except archives.DamagedFileError as error:
            assert "run.npz" in str(error)
    for missing in ("profits", "curves.tv", "learner_1.values"):
        archives.save(path, "Result", header, {k: v for k, v in arrays.items() if k != missing})
        with pytest.raises(archives.DamagedFileError, match=r"run\.npz is damaged"):
            Result.load(path)
    archives.save(path, "Result", header | {"format_version": 2}, arrays)
    with pytest.raises(ValueError, match="upgrade curb-marl"):
        Result.load(path)
    result.learners["firm_0"].save(path)
    with pytest.raises(ValueError, match="holds a QLearner, not a Result"):
        Result.load(path)
