"""The kernel cache, and running without a compiler or a place to write."""

import copy
import gc
import os
import pickle
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from curb_jit import cache, direct, jit, records
from curb_jit.waiting import announced


class Ahead(NamedTuple):
    a: float
    b: float


class Behind(NamedTuple):
    b: float
    a: float


def difference(pair):
    return pair.a - pair.b


def fresh():
    """The function as a new process would have it."""
    return jit(difference)


def result_and_compilations(function, pair):
    notices = []
    with announced(notices.append):
        return function(pair), len(notices)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "curb"


def test_types_that_differ_only_in_names_get_their_own_files_and_symbols(folder):
    assert (fresh()(Ahead(3.0, 1.0)), fresh()(Behind(3.0, 1.0))) == (2, -2)
    later = fresh()
    assert result_and_compilations(later, Behind(3.0, 1.0)) == (-2, 0)
    assert result_and_compilations(later, Ahead(3.0, 1.0)) == (2, 0)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("harm", ["swapped", "cut", "empty", "one bit"])
def test_a_damaged_file_is_compiled_anew_and_mended(folder, harm):
    fresh()(Ahead(3.0, 1.0))
    (path,) = folder.iterdir()
    fresh()(Behind(3.0, 1.0))
    (other,) = set(folder.iterdir()) - {path}
    good = path.read_bytes()
    flipped = good[:999] + bytes([good[999] ^ 1]) + good[1000:]
    harms = {"swapped": other.read_bytes(), "cut": good[:-9], "empty": b"", "one bit": flipped}
    path.write_bytes(harms[harm])
    for compilations in (1, 0):
        assert result_and_compilations(fresh(), Ahead(3.0, 1.0)) == (2, compilations)


def test_with_nowhere_to_write_it_runs_and_says_so_once(folder, caplog):
    folder.write_text("a file, which not even root can use as a folder")
    cache._say_that_nothing_is_kept.cache_clear()
    assert (fresh()(Ahead(3.0, 1.0)), fresh()(Behind(3.0, 1.0))) == (2, -2)
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


class Inner(NamedTuple):
    flag: bool
    small: np.float32
    table: np.ndarray


class Outer(NamedTuple):
    count: int
    inner: Inner
    totals: np.ndarray
    rng: np.random.Generator


@jit
def scaled(inner, by=2):
    flag, small, table = inner
    return (table[1, 0] + small) * by if flag else 0.0


@jit
def add_up(outer, extra):
    outer.totals[0].total += scaled(outer.inner) + scaled(outer.inner, by=outer.count) + extra
    return outer.rng.random()


def nested(seed):
    table = np.arange(12.0).reshape(3, 4)[::-1, 1::2]  # Not contiguous; [1, 0] is 5.
    inner = Inner(True, np.float32(0.5), table)
    return Outer(-3, inner, records(1, total=float), np.random.default_rng(seed))


def test_a_direct_call_works_on_the_arrays_that_it_is_given():
    call, first, second = direct(add_up), nested(0), nested(1)
    draws = [call(each, 1.0) for each in (first, first, second, first)]
    assert (first.totals["total"][0], second.totals["total"][0]) == (3 * -4.5, -4.5)
    assert draws[:2] + draws[3:] + [first.rng.random()] == list(np.random.default_rng(0).random(4))
    call(second._replace(count=0.5), 1.0)  # Another tuple may hold other types.
    assert second.totals["total"][0] == -4.5 + 2.5 * 5.5 + 1
    with pytest.raises(TypeError, match="cannot take 'text': use arrays"):
        call(first._replace(count="text"), 1.0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_does_not_write_into_the_original(duplicate):
    call, outer = direct(add_up), nested(0)
    call(outer, 1.0)
    twin_call, twin = duplicate((call, outer))
    twin_call(twin, 1.0)
    assert (outer.totals["total"][0], twin.totals["total"][0]) == (-4.5, -9)


def test_a_rule_can_print_when_fresh_and_when_stored(folder, capsys):
    def speak(pair):
        print(pair.a)

    for _ in range(2):
        jit(speak)(Ahead(3.0, 1.0))
    assert capsys.readouterr().out == "3.0\n3.0\n" and gc.isenabled()


RUNS = """
from functools import partial
import numpy as np
from curb_agents import QLearner, train
from curb_envs import bertrand_v0, noisy_cournot_v0
from curb_wrappers import CURB

found = []
for env in (bertrand_v0.parallel_env(n_actions=20), noisy_cournot_v0.parallel_env()):
    learner = partial(QLearner, exploration_decay=0.01)
    result = train(CURB(env, window=50, injection="adaptive"), learner, 1200, engine=ENGINE)
    found += [result.curves.tv, result.profits, *(each.q for each in result.learners.values())]
found = np.concatenate([each.ravel() for each in found])
"""


def test_the_interpreter_gives_the_compiled_results(tmp_path):
    compiled = {"ENGINE": "python"}
    exec(RUNS, compiled)
    script = f"ENGINE = 'compiled'\n{RUNS}\nnp.save('found.npy', found)"
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "found.npy"), compiled["found"])
