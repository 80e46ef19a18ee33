"""Experiments as data, sweeps over them, and their results. Importing this costs nothing."""

from pathlib import Path

EXPERIMENTS, CLAIMS = (Path(__file__).parent / name for name in ("experiments", "claims"))
PAPER = ("bertrand", "bertrand3", "cournot", "platform", "divergence", "forced-defection", "dqn")


def built_in() -> list[str]:
    """The names of the experiments, the paper's first."""
    return [*PAPER, *sorted({path.stem for path in EXPERIMENTS.glob("*.toml")} - set(PAPER))]
