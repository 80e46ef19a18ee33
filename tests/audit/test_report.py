import hashlib
import re
import sys
from html.parser import HTMLParser

import pandas as pd
import pytest

import curb_cli
from curb_audit import __version__, audit

NAMES = {"A": "<b>Tom & Co</b> $x$", "B": "=SUM(A1) 東京"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.links = "", []
        self.feed(path.read_text("utf-8"))

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_the_command_writes_a_report_that_stands_alone(duel, tmp_path, monkeypatch, capsys):
    duel().replace({"seller": NAMES}).to_csv(tmp_path / "log.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["curb", "audit", "log.csv", "--out", "out"])
    with pytest.raises(SystemExit, match="0"):
        curb_cli.main()
    printed = capsys.readouterr()
    assert "responds 1" in printed.out
    assert "Testing pairs: 100%" in printed.err

    findings = pd.read_csv("out/findings.csv").set_index("finding")
    assert {"market", "mover", "responder", "cuts", "tv", "p_value"} <= set(findings)
    pair = findings.loc["responds", ["mover", "responder"]]
    assert pair.tolist() == [NAMES["A"], "'" + NAMES["B"]]
    page = Page(tmp_path / "out/report.html")
    assert all(name in page.text for name in NAMES.values())
    assert "does not show that a market is competitive" in page.text
    order = [
        "answer their rivals' price cuts: within 1 day",
        "Each row is one firm",
        "Pairs with a",
    ]
    assert sorted(order, key=page.text.index) == order
    assert all(
        f"{NAMES[k]} {role}" in page.text for k, role in (("A", "cuts"), ("B", "may answer"))
    )
    summary = pd.read_csv("out/summary.csv").set_index(["scope", "name"])["finding"]
    assert summary["all", "all"] == summary["seller", "'" + NAMES["B"]] == "responds"
    assert not re.search(r"collu|cartel|\bnan\b", page.text, re.IGNORECASE)
    assert all(link.startswith(("#", "data:")) for link in page.links)

    again = audit("log.csv").write(tmp_path / "again")
    assert again.read_bytes() == (tmp_path / "out/report.html").read_bytes()


def test_the_report_names_sellers_and_says_how_to_repeat_it(duel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    duel().to_csv("my log.csv", index=False)
    table = {"id": [*"AB"], "name": ["Alfa <Oil>", "Borea Station"], "lat": [45, 45.001], "lon": 9}
    pd.DataFrame(table).to_csv("stations.csv", index=False)
    text = Page(audit("my log.csv", sellers="stations.csv", radius=2).write("out")).text
    assert "around Alfa <Oil> (A)" in text and "Borea Station (B) may answer" in text
    assert "curb audit 'my log.csv' --sellers stations.csv --radius 2" in text
    assert f"CURB {__version__}" in text
    for name in ("my log.csv", "stations.csv"):
        assert name + hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in text


def test_a_log_with_nothing_to_test_still_gets_a_report(duel, tmp_path):
    page = Page(audit(duel(periods=30)).write(tmp_path))
    assert "No pair had enough cuts" in page.text and "too few price cuts to tell" in page.text


def test_the_log_is_never_overwritten(duel, tmp_path):
    duel(periods=30).to_csv(log := tmp_path / "paths.csv", index=False)
    before = log.read_bytes()
    with pytest.raises(ValueError, match="another --out"):
        audit(log).write(tmp_path)
    assert log.read_bytes() == before


def test_a_row_that_was_left_out_is_found_in_its_file(duel, tmp_path):
    log = duel(periods=60).astype({"price": object})
    log.loc[62, "price"] = "closed"
    (folder := tmp_path / "logs").mkdir()
    for seller, rows in log.groupby("seller"):
        rows.to_csv(folder / f"={seller}.csv", index=False)
    page = Page(audit(folder).write(tmp_path))
    excluded = pd.read_csv(tmp_path / "excluded.csv")
    assert excluded["row"].tolist() == [4] and excluded["file"].item().endswith("=B.csv")
    assert not excluded["file"].item().startswith("=") and "=B.csv" in page.text
