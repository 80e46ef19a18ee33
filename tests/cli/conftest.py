import shlex
import sys
import warnings

import pytest

import curb_cli


@pytest.fixture
def curb(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0, warns=False):
        monkeypatch.setattr(sys, "argv", ["curb", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended, warnings.catch_warnings():
            warnings.simplefilter("default" if warns else "error", UserWarning)
            curb_cli.main()
        printed = "".join(capsys.readouterr())
        assert ended.value.code == status, printed
        return printed

    return call
