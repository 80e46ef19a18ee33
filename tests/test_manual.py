"""The Python blocks of the README, the tutorial and the guides run, and print what they show.

A page's blocks run in order, as one script. A `text` block right after one is what it prints.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import pytest
from typer.testing import CliRunner

import curb_agents
import curb_cli
import curb_envs
import curb_wrappers

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
PAGES = [ROOT / "README.md", ROOT / "docs/tutorial.md", *GUIDES]
RELEASE = os.environ.get("RELEASE")
"""The commit whose manual `make test-released` runs."""


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def released_pages():
    places = "README.md", "docs/tutorial.md", "docs/guides/"
    return git("ls-tree", "--name-only", RELEASE, *places).split() if RELEASE else []


def blocks(page):
    return BLOCK.findall(page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    if not blocks(page):
        pytest.skip("the page has no Python")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "page", script := ModuleType("page"))
    for code, shown in blocks(page):
        exec(compile(code, page.name, "exec"), vars(script))
        assert capsys.readouterr().out == shown, code
    assert any(shown for _, shown in blocks(page)), "the page shows no value to check"


@pytest.mark.parametrize("page", released_pages())
def test_a_released_page_still_runs(page, tmp_path):
    script = tmp_path / "page.py"
    code = [code for code, _ in BLOCK.findall(git("show", f"{RELEASE}:{page}"))]
    script.write_text("\n".join(code), "utf-8")
    assert subprocess.run([sys.executable, script], cwd=tmp_path, check=False).returncode == 0


def test_the_manual_stays_short():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    words = {page: len(page.read_text("utf-8").split()) for page in pages}
    assert 0 < sum(words[page] for page in GUIDES) <= 10_000 and sum(words.values()) < 48_000


def test_there_is_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert curb_envs.__version__ == curb_wrappers.__version__ == curb_agents.__version__ == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert CliRunner().invoke(curb_cli.app, ["--version"]).output == f"curb {version}\n"
