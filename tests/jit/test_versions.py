"""Compiled code follows an edit, whether in another process or in this one."""

import importlib
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from curb_agents import QLearner, train
from curb_envs import bertrand_v0
from curb_jit import direct, jit, refresh
from curb_jit.waiting import announced
from curb_wrappers import Remedy, rules
from curb_wrappers.registry import REMEDIES

RULES = {
    "an imported name": "from limits import FEE\ndef fee(x): return x + FEE",
    "a module's attribute": "import limits\ndef fee(x): return x + limits.FEE",
    "an array": "from limits import FEES\ndef fee(x): return x + FEES[0]",
    "a named tuple": "from limits import TERMS\ndef fee(x): return x + TERMS.fee",
    "an enum": "from limits import Level\ndef fee(x): return x + Level.HIGH.value",
    "a default": "import limits\ndef fee(x, by=limits.FEE): return x + by",
    "a closure": "import limits\nfee = (lambda by: lambda x: x + by)(limits.FEE)",
    "numba's function": "from limits import jitted\ndef fee(x): return x + jitted()",
    "a jitable function": "from limits import jitable\ndef fee(x): return x + jitable()",
}
LIMITS = """
import collections, enum, numba, numpy, os
FEE = int(os.environ["FEE"])
FEES, TERMS = numpy.array([FEE]), collections.namedtuple("Terms", "fee")(FEE)
Level = enum.Enum("Level", {"HIGH": FEE})
jitted, jitable = numba.njit(lambda: FEE), numba.extending.register_jitable(lambda: FEE)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    # After another test has changed a NUMBA_ variable, the next compilation would reset CACHE_DIR.
    numba.config.reload_config()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize("reads", RULES)
def test_a_stored_kernel_is_for_the_values_that_it_read(reads, folder, monkeypatch):
    """No file changes, so only the values can tell the versions apart."""
    (folder / "limits.py").write_text(LIMITS)
    (folder / "fees.py").write_text(RULES[reads])
    found = []
    for fee in "121":
        monkeypatch.setenv("FEE", fee)
        function = jit(importlib.import_module("fees").fee)
        with announced((notices := []).append):
            found.append((function(10), "compiled" if notices else "stored"))
        del sys.modules["fees"], sys.modules["limits"]
    assert found == [(11, "compiled"), (12, "compiled"), (11, "stored")]


def test_an_edit_in_a_notebook_reaches_functions_that_were_compiled():
    cell = {"__name__": "__main__", "numba": numba}
    exec("import numpy; FEES, BY = numpy.ones(1), 1", cell)
    exec("helper = numba.njit(lambda: BY); fee = lambda x: x + FEES[0] * helper()", cell)
    function = jit(cell["fee"])
    kept, found = direct(function), []
    for edit in ("", "FEES[0] = 2", "BY = 3", "helper = numba.njit(lambda: 4)", "FEES = FEES / 2"):
        exec(edit, cell)
        found.append((function(10), kept(10)))
    assert found == [(total, total) for total in (11, 12, 16, 18, 14)]


def test_an_edit_that_numba_would_not_follow_is_refused():
    cell = {"__name__": "__main__", "numba": numba, "BY": 1}
    exec("helper = numba.extending.register_jitable(lambda: BY); fee = lambda: helper()", cell)
    (fee := jit(cell["fee"]))()
    cell["BY"] = 2
    refresh()
    with pytest.raises(ValueError, match="numba would keep the old one"):
        fee()


FEE = 0.5


@pytest.mark.slow
def test_an_edit_reaches_a_remedy_at_its_next_step(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    class Fee(NamedTuple):
        times: float

    class Flat(Remedy):
        key = "flat"

        def make_core(self):
            return Fee(1.0)

    def charged():
        paid = env.step({"firm_0": 0, "firm_1": 0})[1]["firm_0"]
        return round(env.market.rewards[0, 0, 0] - paid, 9)

    rules.shape.case(Fee)(lambda fee, firm, reward: reward - FEE)
    env = Flat(bertrand_v0.parallel_env())
    env.reset()
    assert charged() == 0.5
    monkeypatch.setitem(globals(), "FEE", 0.25)
    assert charged() == 0.25
    rules.shape.case(Fee)(lambda fee, firm, reward: reward - 3 * FEE)
    assert charged() == 0.75

    monkeypatch.setitem(REMEDIES, "flat", Flat)
    for fee in (0.25, 0.5):
        monkeypatch.setitem(globals(), "FEE", fee)
        runs = [train(env, QLearner, 50, engine=engine) for engine in ("compiled", "python")]
        assert len({run.learners["firm_0"].q.tobytes() for run in runs}) == 1


class Part(NamedTuple):
    times: float


@rules.shape.case(Part)
def _charge(part, firm, reward):
    return reward - FEE * Part(part.times).times


def test_an_edit_reaches_the_cases_of_a_core_that_a_rule_makes(monkeypatch):
    charged = jit(lambda reward: rules.shape(Part(2.0), 0, reward))
    assert charged(3.0) == 2
    monkeypatch.setitem(globals(), "FEE", 1.0)
    assert charged(3.0) == 1


def test_an_edit_inside_an_array_takes_effect_in_the_next_step():
    rate = np.array([0.1])

    class Fee(NamedTuple):
        unused: float

    rules.shape.case(Fee)(lambda core, firm, reward: reward - rate[0])

    class Levy(Remedy):
        def make_core(self):
            return Fee(0.0)

    env, actions = Levy(bertrand_v0.parallel_env()), {"firm_0": 13, "firm_1": 13}
    env.reset(seed=0)
    before = env.step(actions)[1]["firm_0"]
    rate[0] = 0.5
    assert env.step(actions)[1]["firm_0"] == pytest.approx(before - 0.4)
