"""The authors' settings and tests of trained policies, on policies whose play is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from curb_agents import Frozen, QLearner, Role
from curb_benchmarks.analysis import authors
from curb_benchmarks.planning import assembly, experiment, settings
from curb_envs import bertrand_v0

GRID = bertrand_v0.parallel_env().market.grids[0]


def pair(first, second):
    """Policies as functions of both firms' last actions."""
    players = [Frozen(lambda state, f=f: f(*divmod(int(state), 15))) for f in (first, second)]
    return SimpleNamespace(learners=dict(zip(("firm_0", "firm_1"), players, strict=True)))


def test_table_1_starts_from_the_lowest_prices_and_clips():
    # Each keeps its price, so they would stay at monopoly. From below Nash, the index is negative.
    found = authors.table_1(None, pair(lambda a, b: a, lambda a, b: b), None)
    assert list(found.values()) == pytest.approx([0, GRID[0], GRID[0], 0])
    found = authors.table_1(None, pair(lambda a, b: 13, lambda a, b: a), None)
    assert found["authors_action_1"] == pytest.approx(GRID[13] - (GRID[13] - GRID[0]) / 100_000)
    assert found["authors_collusion_index"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("rival", "response", "recovered"),
    [
        (lambda a, b: 13, 0, True),
        (lambda a, b: a, GRID[2] - GRID[13], True),
        (lambda a, b: 13 if a == b == 13 else 1, GRID[1] - GRID[13], False),
    ],
    ids=["no answer", "tit for tat", "grim trigger"],
)
def test_forced_defection(rival, response, recovered):
    found = authors.forced_defection(None, pair(lambda a, b: 13, rival), None)
    assert list(found.values()) == [pytest.approx(response), recovered]


def test_on_the_authors_platform_q_starts_from_plain_bertrand():
    both = map(experiment.load_built_in, ("platform", "platform-ties"))
    rows = {c.name: c.settings for each in both for c in each.conditions}
    theirs, ours = (
        assembly.start(rows[n], 0).learners["firm_1"] for n in ("PDP", "PDP, ties first")
    )
    plain = QLearner(Role.of(bertrand_v0.parallel_env(), "firm_1"))
    assert np.array_equal(theirs.q, plain.q) and not np.allclose(ours.q, plain.q)
    with pytest.raises(ValueError, match=r"add \[score_in\]"):
        experiment.parse({"name": "s", "learner": {"initial": "score_in"}})


def test_a_preset_wins_over_earlier_tables_and_loses_to_later_ones():
    def resolved(*layers):
        curb = settings.resolve(settings.merge(*({"curb": each} for each in layers)))["curb"]
        return curb["penalty"], curb["injection"], curb["penalty_units"], "preset" in curb

    assert resolved("paper") == (0.2, "paper", "paper", False)
    assert resolved({"penalty": 0.1}, "paper") == (0.2, "paper", "paper", False)
    assert resolved("paper", {"penalty": 0.1}) == (0.1, "paper", "paper", False)
    assert resolved({"preset": "paper", "injection": False}) == (0.2, False, "paper", False)
    with pytest.raises(ValueError, match="Did you mean 'paper'"):
        resolved("papr")
