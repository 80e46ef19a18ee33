"""Diagnoses as a table, a CSV file and figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents import Deviation, Diagnosis, Verdict
from curb_benchmarks.analysis.diagnoses import Reports
from curb_benchmarks.analysis.results import over_deviations
from curb_benchmarks.output import figures, style, tables, terminal
from curb_benchmarks.output.tables import Table
from curb_benchmarks.text import file_name


def present(folder: Path, reports: Reports, shown: int | None = None) -> None:
    """Print the diagnoses, and write their files."""
    paths = write(folder, reports, shown)
    for name, each in reports.items():
        if shown is not None and shown not in each:
            terminal.warn(f"{name!r} has no seed or line {shown}, so its {min(each)} is drawn.")
        if len(each) == 1:
            terminal.say(str(*each.values()))
        terminal.show(summarise(name, each))
    for saved in paths:
        terminal.say(f"Saved {saved}")


def summarise(name: str, reports: Mapping[int, Diagnosis]) -> Table:
    """Figures are averaged within a run, over deviators and the cycle, and then over runs."""
    every = list(reports.values())
    lengths = np.bincount([min(len(report.cycle), 3) for report in every], minlength=4)
    paths = np.mean([over_deviations(report, _deviator_and_rivals) for report in every], axis=0)
    lost = np.mean([over_deviations(report, lambda d: d.lost) for report in every])
    action = every[0].market.action_name
    found = {
        "Strategy profiles": len(every),
        "Collusion index, mean": f"{np.mean([report.collusion_index for report in every]):z.4f}",
        "Cycles of length 1, 2, and 3 or more": ", ".join(map(str, lengths[1:])),
        **({"Play that stays random": lengths[0]} if lengths[0] else {}),
        "Equilibria on the path": sum(report.is_equilibrium for report in every),
        "Equilibria in all states": (
            sum(each.is_subgame_perfect for each in every)
            if all(map(_has_one_cycle, every))
            else "not checked"
        ),
        "Share of deviations that lose money": f"{lost:.4f}",
        **{
            f"{who} mean {action}, periods 1 to 6": ", ".join(f"{value:.3f}" for value in path[1:7])
            for who, path in zip(("Deviator's", "Rivals'"), paths.T, strict=True)
        },
        **{f"Verdict: {v}": sum(report.verdict is v for report in every) for v in Verdict},
    }
    return Table(name, ["Figure", "Value"], [[key, str(value)] for key, value in found.items()])


def write(folder: Path, reports: Reports, shown: int | None = None) -> list[Path]:
    """Write diagnosis.csv and the figures. Policies are drawn for the seed or line `shown`."""
    if shown is not None and not any(shown in each for each in reports.values()):
        name, each = next(iter(reports.items()))
        raise ValueError(f"{name!r} has no seed or line {shown}: try --show {min(each)}.")
    folder.mkdir(parents=True, exist_ok=True)
    rows = [_row(name, *item) for name, each in reports.items() for item in each.items()]
    tables.write_rows(folder / "diagnosis.csv", rows)
    panels, paths = [], []
    for name, each in reports.items():
        number = shown if shown is not None and shown in each else min(each)
        forced = [over_deviations(report, lambda d: d.values, firm=0) for report in each.values()]
        panels.append((name, each[number].market, np.array(forced)))
        if _has_one_cycle(shown_one := each[number]):
            figure = figures.policies(f"{name}, no. {number}: {shown_one.verdict}", shown_one)
            paths.append(style.save(figure, folder, f"policies-{file_name(name)}"))
    figure = figures.responses("Firm 0 is forced to defect in period 1", panels)
    return [style.save(figure, folder, "response"), *paths]


def _has_one_cycle(report: Diagnosis) -> bool:
    """On a Markov chain, the figures that cover every state are slow or refused."""
    return type(report) is Diagnosis


def _deviator_and_rivals(deviation: Deviation) -> np.ndarray:
    values, firm = deviation.values, deviation.firm
    return np.column_stack([values[:, firm], np.delete(values, firm, 1).mean(axis=1)])


def _row(name: str, number: int, report: Diagnosis) -> dict[str, Any]:
    whole = _has_one_cycle(report)
    left = report.value_left.tolist() if whole else []
    return {
        "name": name,
        "number": number,
        "verdict": str(report.verdict),
        "collusion_index": report.collusion_index,
        "surplus_change": report.surplus_change,
        "cycle_length": len(report.cycle) or None,
        "deterred_share": report.deterred_share,
        "punishment_depth": float(over_deviations(report, lambda d: d.depth)),
        "is_equilibrium": report.is_equilibrium,
        "is_subgame_perfect": report.is_subgame_perfect if whole else None,
        **{f"value_left_{firm}": value for firm, value in enumerate(left)},
        **{f"tv_{firm}": value for firm, value in enumerate(report.tv.tolist())},
    }
