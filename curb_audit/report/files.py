"""The folder that an audit writes."""

from pathlib import Path

import pandas as pd

from curb_audit.report.page import render
from curb_audit.result import Audit

FORMAT_VERSION = 1
FILES = ("findings.csv", "paths.csv", "leaders.csv", "excluded.csv", "report.html")


def require_free(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder in which one of the audit's `inputs`, or a folder, has the name of a file."""
    for path in (folder / name for name in FILES):
        if path.resolve() in inputs:
            raise ValueError(f"Writing {path} would destroy the log. Give another --out.")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, and is in the way")


def write(audit: Audit, folder: Path) -> Path:
    require_free(folder, audit.inputs)
    excluded = pd.DataFrame(
        [(row, each.reason) for each in audit.log.notes.exclusions for row in each.rows.tolist()],
        columns=["row", "reason"],
    )
    tables = audit.findings, audit.paths, audit.leaders, excluded.sort_values("row", kind="stable")
    texts = [*map(_csv, tables), render(audit)]
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in zip(FILES, texts, strict=True):
        draft = folder / f".{name}.part"
        draft.write_bytes(text.encode(errors="replace"))
        draft.replace(folder / name)
    return folder / "report.html"


def _csv(table: pd.DataFrame) -> str:
    """With an apostrophe before any name that a spreadsheet would run as a formula."""
    table = table.assign(format_version=FORMAT_VERSION)
    for title in table.columns.intersection(["market", "product", "seller", "mover", "responder"]):
        table[title] = table[title].astype(str).str.replace(r"^(?=[=+\-@])", "'", regex=True)
    return table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
