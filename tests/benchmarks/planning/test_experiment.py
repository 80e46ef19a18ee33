import codecs
from pathlib import Path

import pytest

import curb_benchmarks
from curb_benchmarks.analysis import claims
from curb_benchmarks.planning import experiment
from curb_benchmarks.text import file_name

STUDY = """\
title = "λ study"
seeds = 3
steps = 1000
grid = { market.mu = [0.2, 0.3], "curb.window" = [10, 20] }

[[condition]]
name = "plain"
curb = false

[[condition]]
name = "W={curb.window}"
"""


def load(tmp_path, content, **overrides):
    path = tmp_path / "study.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return experiment.load(path, **overrides)


def test_grids_cross_with_conditions_and_defaults_are_written_out(tmp_path):
    study = load(tmp_path, STUDY)
    assert [condition.name for condition in study.conditions] == [
        "plain mu=0.2",
        "plain mu=0.3",
        "W=10 mu=0.2",
        "W=20 mu=0.2",
        "W=10 mu=0.3",
        "W=20 mu=0.3",
    ]
    settings = study.conditions[-1].settings
    assert (settings["market"]["mu"], settings["curb"]["window"]) == (0.3, 20)
    assert (settings["market"]["cost"], settings["learner"]["learning_rate"]) == (1, 0.15)


@pytest.mark.parametrize(
    "saved",
    [
        STUDY.encode("utf-8-sig"),
        STUDY.encode("utf-16"),
        codecs.BOM_UTF16_BE + STUDY.encode("utf-16-be"),
        STUDY.encode("utf-16-le"),
        STUDY.replace("\n", "\r\n").encode("utf-16"),
        STUDY.replace("\n", "\r").encode(),
    ],
    ids=["bom", "utf-16", "big-endian", "no-bom", "windows", "old-mac"],
)
def test_encodings_and_line_ends_make_no_difference(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, STUDY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seds = 3", "'seds'. Did you mean 'seeds'"),
        ("[curb]\npenality = 1", "'penality'. Did you mean 'penalty'"),
        ('market.name = "cornot"', "Did you mean 'cournot'"),
        ('curb.injection = "adaptiv"', "Did you mean 'adaptive'"),
        ('curb.penalty = "high"', "penalty='high'"),
        ("curb.penalty = -1", "penalty=-1"),
        ("curb.penalty = nan", "penalty=nan"),
        ("curb.firms = [[0]]", r"firms=\[0\]"),
        ("curb.criterion = { name = 'percentile', share = 2 }", "share=2"),
        ("learner.discount = 1.5", "discount=1.5"),
        ("market = 3", "market=3"),
        ("market.n_firms = true", "n_firms=True"),
        ("market.memory = 4", "limit is 30,000,000"),
        ("market.cost = 2026-01-01", "cost='2026-01-01'"),
        ("seeds = 2.5", "seeds=2.5"),
        ("until_converged = 1", "until_converged=1"),
        ('control = "yoked"', r"add a \[curb\]"),
        ("score_in.n_actions = 7", "score_in"),
        ("grid.market.mu = 0.1", "grid.market.mu=0.1"),
        ("grid.market.nu = [1]", "Did you mean 'mu'"),
        ("[condition]\nname = 'a'", r"\[\[condition\]\]"),
        ("[[condition]]\n[[condition]]", "More than one condition"),
        ("[[figure]]\nname = 'f'\nconditions = ['plan']", "Did you mean 'plain'"),
        ("seeds = 1_000_000_000_000", "limit is 200,000"),
        ("steps = 1e12", "steps; the limit"),
        ("".join(f"grid.market.k{i} = {list(range(50))}\n" for i in range(9)), "limit is 20,000"),
        ("format = 2", "upgrade"),
        ("seeds = ", "line 1|end of document"),
        ("", "empty"),
        ('title = "é"'.encode("cp1252"), "position 9.*UTF-8"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_mistakes_name_the_file_the_key_and_the_value(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"study.toml.*({message})"):
        load(tmp_path, content)


def test_a_shorter_run_keeps_its_schedule_in_proportion(tmp_path):
    (condition,) = load(tmp_path, "steps = 1000\ncurb.start = 500", steps=100).conditions
    assert (condition.settings["steps"], condition.settings["curb"]["start"]) == (100, 50)


def test_the_papers_claims_are_judged_on_the_authors_curb_and_sizes():
    sizes = {}
    for name in curb_benchmarks.PAPER:
        loaded = experiment.load_built_in(name)
        judged = {
            c[key] for c in claims.listed_claims()[name] for key in c.keys() & {"of", "minus"}
        }
        rows = [condition for condition in loaded.conditions if condition.name in judged]
        assert len(rows) == len(judged)
        for curb in filter(None, (row.settings["curb"] for row in rows)):
            units = "reward" if name == "cournot" else "profit"
            assert curb["penalty_units"] == units and curb["injection"] in ("paper", False)
        (sizes[name],) = {(len(loaded.seeds_of(r)), r.settings["steps"] / 10**6) for r in rows}
    assert sizes == {
        "bertrand": (20, 3),
        "bertrand3": (20, 20),
        "cournot": (20, 3),
        "platform": (20, 3),
        "divergence": (20, 3),
        "forced-defection": (20, 3),
        "dqn": (10, 2),
    }


def test_every_other_shipped_file_loads_and_the_halves_share_nothing():
    loaded = {name: experiment.load_built_in(name) for name in curb_benchmarks.built_in()[7:]}
    halves = loaded["robustness"], loaded["robustness-tuning"]
    assert not set(halves[0].seeds) & set(halves[1].seeds)
    assert not any(
        a.settings["curb"] and a.settings == b.settings
        for a in halves[0].conditions
        for b in halves[1].conditions
    )
    assert len({condition.setting for condition in halves[0].conditions}) >= 16
    assert len(experiment.load(Path(__file__).parents[3] / "examples/study.toml").conditions) == 9


def test_file_names_are_safe_and_distinct():
    names = ["a b", "a/b", "A b", "..", "../../x", "con", "λ", "μ", "x" * 500, "a\0b"]
    safe = [file_name(name) for name in names]
    assert len(set(safe)) == len(names)
    assert all(
        name.replace("-", "").isalnum() and name.isascii() and len(name) < 60 for name in safe
    )


def penalties(study):
    return {c.name: c.settings["curb"] and c.settings["curb"]["penalty"] for c in study.conditions}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "grid.curb.penalty = [0.1, 0.5]\n[[condition]]\nname = 'a'\n"
            "[[condition]]\nname = 'b'\ncurb.penalty = 0.0",
            {"a penalty=0.1": 0.1, "a penalty=0.5": 0.5, "b": 0.0},
        ),
        (
            "[[setting]]\nname = 'λ={curb.penalty}'\ngrid.curb.penalty = [0.1]\n"
            "[[condition]]\nname = 'a'\n[[condition]]\nname = 'b'\ncurb.penalty = 0.3",
            {"λ=0.1: a": 0.1, "λ=0.3: b": 0.3},
        ),
        (
            "grid.curb = [{ penalty = 0.1, window = 9 }]\n"
            "[[condition]]\nname = 'a{curb}'\ncurb.penalty = 0.3",
            {"a{'window': 9}": 0.3},
        ),
        (
            "grid = { curb = [false, true], 'curb.penalty' = [0.2] }\n"
            "[[condition]]\nname = '{curb} {curb.penalty}'",
            {"False 0.2": False, "True 0.2": 0.2},
        ),
    ],
    ids=["top", "setting", "whole table", "switched off"],
)
def test_the_later_wins_over_a_grid_too(tmp_path, content, expected):
    assert penalties(load(tmp_path, content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("curb.penalty = 0.3\ngrid.curb.penalty = [0.1]", "0.3 has no effect beside a grid"),
        ("curb = { injection = false, inject_every = 7 }", "inject_every = 7 has no effect"),
        ("score_in.max_cycles = 5", "max_cycles = 5 has no effect"),
    ],
)
def test_a_key_without_effect_is_named(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        load(tmp_path, content)


def test_a_remedy_that_would_never_start_is_refused(tmp_path):
    with pytest.raises(ValueError, match="would never act"):
        load(tmp_path, "steps = 100\ncurb.start = 100")


def test_a_key_that_some_condition_uses_is_not_idle(tmp_path, no_warnings):
    with no_warnings():
        study = load(tmp_path, "curb.inject_every = 7\ngrid.curb.injection = ['nash', false]")
    assert len(study.conditions) == 2
