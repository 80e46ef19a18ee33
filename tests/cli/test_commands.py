import errno
import json
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import curb_benchmarks
from curb_benchmarks.planning import experiment
from curb_benchmarks.text import digest


def test_run_with_flags(curb, tmp_path):
    line = "run --market cournot --firms 3 --penalty 0.2 --recipe median --seeds 2 --steps 2000"
    printed = curb(f"{line} --set n_actions=5")
    assert "Consumer surplus" in printed and "100%" in printed
    (folder,) = (tmp_path / "results").iterdir()
    config = json.loads(next(folder.glob("runs/curb*/seed-1/run_config.json")).read_text())
    assert (config["market"]["n_firms"], config["market"]["n_actions"]) == (3, 5)
    assert (config["curb"]["penalty"], config["curb"]["injection"]) == (0.2, "median")
    assert (folder / "collusion.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "collusion.pdf").read_bytes().startswith(b"%PDF")
    assert "Trained 0 runs" in curb(f"{line} --set n_actions=5")


@pytest.mark.parametrize(("flags", "penalty"), [("", 0.2), ("--penalty 0.1", 0.1)])
def test_run_with_the_papers_curb(curb, tmp_path, flags, penalty):
    assert "(ours)" not in curb(f"run --recipe paper {flags} --seeds 1 --steps 200")
    found = json.loads(next(tmp_path.rglob("curb*/seed-0/run_config.json")).read_text())["curb"]
    assert (found["penalty"], found["injection"], found["penalty_units"]) == (
        penalty,
        *["paper"] * 2,
    )


@pytest.mark.slow
def test_the_seven_experiments_their_claims_and_their_diagnosis(curb, tmp_path):
    curb("reproduce --seeds 2 --steps 200 --out all")
    for name in curb_benchmarks.PAPER:
        summary = pd.read_csv(tmp_path / "all" / name / "summary.csv")
        curves = pd.read_csv(tmp_path / "all" / name / "curves.csv")
        assert len(summary) == 2 * len(experiment.load_built_in(name).conditions)
        tails = curves[curves.step > 180].groupby(["condition", "seed"], sort=False)
        assert tails.collusion_index.mean().to_numpy() == pytest.approx(
            summary.training_collusion_index, abs=1e-5
        )
    platform = pd.read_csv(tmp_path / "all/platform/summary.csv")
    assert platform.collusion_index.equals(platform.cycle_collusion_index)
    assert len(pd.read_csv(tmp_path / "all/platform/table-1.table.csv")) == 5
    theirs = pd.read_csv(tmp_path / "all/platform/table-1-authors.table.csv", index_col=0)
    pdp = platform[platform.condition == "PDP"].authors_action_1.to_numpy()
    assert theirs["Price 1"]["PDP"] == f"{pdp.mean():.4f} ± {abs(pdp[0] - pdp[1]) / 2:.4f}"

    listed = (curb_benchmarks.CLAIMS / "paper.toml").read_text("utf-8")
    rows = [
        line
        for line in curb("claims all").splitlines()
        if line.endswith(("hold |", "holds |", "partly |"))
    ]
    assert len(rows) == listed.count("\n[[") - listed.count("[[cross-checks]]")

    run = f"all/dqn/runs/no-intervention-{digest('no intervention')}/seed-1"
    assert "Verdict:" in curb(f"diagnose {run}")
    assert (tmp_path / run / "diagnosis/response.png").exists()
    assert "not checked" in curb(
        "diagnose all/cournot/runs/imperfect-monitoring-"
        + digest("imperfect monitoring")
        + "/seed-0"
    )


NAMES = [
    '=HYPERLINK("x")',
    "../../up",
    "<script>alert(1)</script>",
    "$\\frac{$ [bold] _a",
    'a,"b"\n日本',
]


def test_names_stay_text(curb, tmp_path):
    lines = [f"[[condition]]\nname = {json.dumps(name)}" for name in NAMES]
    (tmp_path / "odd.toml").write_text("\n".join(['name = "../.."', 'title = "<b>"', *lines]))
    assert "[bold]" in curb("run odd.toml --seeds 1 --steps 100 --out deep/out")
    (folder,) = (tmp_path / "deep/out").iterdir()
    assert len(list(folder.glob("runs/*/seed-0/result.npz"))) == len(NAMES)
    assert pd.read_csv(folder / "summary.csv").condition.tolist() == [f"'{NAMES[0]}", *NAMES[1:]]

    curb("report deep/out")
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "deep/out/report.html").read_text("utf-8"))
    assert {*NAMES, "above Nash and held by punishment"} <= set(texts)
    assert not {"script", "b", "link"} & {name for name, _ in tags}
    assert [dict(attributes)["src"][:5] for name, attributes in tags if name == "img"] == ["data:"]


def test_diagnose_prints_the_published_figures(curb, published):
    printed = curb(f"diagnose {shlex.quote(str(published))}")
    for figure in ("0.8423", "323, 113, 64", "240", "0.9498", "1.788, 1.554, 1.589, 1.639, 1.697"):
        assert figure in printed
    assert "other profits" not in printed


LINE = json.dumps({"cycle": [[9, 9]], "policy": np.full((2, 15, 15), 9).tolist()})


def test_strategy_files_as_windows_saves_them(curb, tmp_path):
    (tmp_path / "s.jsonl").write_text(f"{LINE}\n{LINE}\n")
    clean = curb("diagnose s.jsonl")
    (tmp_path / "s.jsonl").write_bytes(f"{LINE}\r\n\r\n{LINE}\r\n \r\n".encode("utf-16"))
    shutil.rmtree(tmp_path / "results")  # Its line numbers are others.
    assert curb("diagnose s.jsonl") == clean


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (LINE[:-9], "column"),
        ("[1]", 'no "policy"'),
        (LINE.replace("9]]]", "NaN]]]"), "firm 1's action in state (14, 14)=nan"),
        (LINE.replace("[[9, 9]]", "[9, 9]"), "cycle=[9, 9]"),
    ],
    ids=["cut", "list", "nan", "cycle"],
)
def test_a_malformed_line_is_named(curb, tmp_path, line, message):
    (tmp_path / "s.jsonl").write_text(f"{LINE}\n\n{line}\n")
    printed = curb("diagnose s.jsonl", status=2)
    assert "s.jsonl, line 3" in printed and message in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reproduce bertrnd", "Did you mean 'bertrand'"),
        ("run --penalty -1", "penalty=-1"),
        ("run --seeds 0", "seeds=0"),
        ("run --seeds 999999999", "limit"),
        ("run --set mu", "KEY=VALUE"),
        ("run absent.toml", "absent.toml does not exist"),
        ("run absent.toml --firms 3", "--firms does not go with a file"),
        ("report .", "holds no results"),
        ("run --firms 3 --set n_firms=2", "contradicts n_firms=3"),
    ],
)
def test_bad_commands_end_with_a_message_and_write_nothing(curb, tmp_path, line, message):
    assert message in curb(line, status=2)
    assert not list(tmp_path.iterdir())


def test_a_read_only_folder(curb, monkeypatch):
    def refuse(path, **options):
        raise OSError(errno.EROFS, "Read-only file system", str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)
    printed = curb("run --seeds 1 --steps 10", status=1)
    assert "Read-only file system" in printed and "another --out" in printed


def test_a_flag_without_effect_is_named(curb):
    assert "runs on this machine" in curb("run --seeds 1 --steps 10 --scheduler ''", warns=True)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "curb_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "reproduce" in done.stdout and "typer" in imported
    assert not {"numpy", "numba", "matplotlib", "scipy"} & imported


def test_the_version_is_printed_whatever_follows_and_a_command_is_needed_otherwise(curb):
    assert curb("--version") == curb("--version bogus") == f"curb {version('curb-marl')}\n"
    assert "Missing command" in curb("--", status=2)
