"""A user's name is shown as it was written, whatever marks it has."""

import csv

import matplotlib
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from curb_agents.output import style
from curb_benchmarks.output import tables, terminal
from curb_benchmarks.output.tables import Table

PIECES = [*"\\`*_|~$#<>&;[]()!a1 é", "&lt;", "&#65;", "<b>", "<1@a.b>", "[a](b)", "__", "~~"]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
@example("2*W*n <high> __init__ [a](b) &lt; a\\|b `c` ~~d~~")
@example("1\u00a0€, \u0645\u06cc\u200c\u0631\u0648\u062f")
def test_markdown_shows_a_name_as_it_is(name):
    text = tables.markdown(Table("", [name], [[name]], [f"Note: {name}."]))
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(text)
    parts = [token.children for token in tokens if token.type == "inline"]
    assert all(part.type == "text" for each in parts for part in each)
    shown = ["".join(part.content for part in each) for each in parts]
    assert shown == [name.strip(), name.strip(), f"Note: {name}."]


def test_markdown_without_marks_needs_no_backslash():
    row = ["regret_tax (ours)", "0.5 [0.4, 0.6]", "λ < 0.2, R&D"]
    assert tables.markdown(Table("", row, [])).startswith(f"| {' | '.join(row)} |")


def test_a_column_is_no_formula(tmp_path):
    tables.write_rows(tmp_path / "t.csv", [{"=1+1": 2}])
    assert next(csv.reader((tmp_path / "t.csv").read_text().splitlines())) == ["'=1+1"]


def test_the_terminal_obeys_no_name(capsys):
    terminal.say("Saved \x1b[2J")
    terminal.show(Table("", ["\x1b[2J"], []))
    assert capsys.readouterr().out.count(r"\x1b[2J") == 2


def test_long_names_of_a_grid_stay_apart():
    first, second = (style.label(f"{'long ' * 20}penalty={value}", 24) for value in (0.1, 0.5))
    assert first != second and len(first) == 24


@pytest.mark.parametrize("setting", ["text.usetex", "axes.formatter.use_mathtext"])
def test_a_users_matplotlibrc_makes_no_formula(setting):
    with matplotlib.rc_context({setting: True}), style.styled():
        axes = matplotlib.figure.Figure().subplots()
        axes.set_title("50% & a_b")
        style.encode(axes.figure, "png")
        assert not axes.title.get_usetex() and axes.get_xticklabels()[0].get_text() == "0.0"
