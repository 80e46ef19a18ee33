"""The folder that an audit writes."""

from pathlib import Path

import pandas as pd

from curb_audit.report.page import render
from curb_audit.result import Audit

FORMAT_VERSION = 1


def write(audit: Audit, folder: Path) -> Path:
    excluded = pd.DataFrame(
        [(row, each.reason) for each in audit.log.notes.exclusions for row in each.rows.tolist()],
        columns=["row", "reason"],
    )
    texts = {
        "findings.csv": _csv(audit.findings),
        "paths.csv": _csv(audit.paths),
        "leaders.csv": _csv(audit.leaders),
        "excluded.csv": _csv(excluded.sort_values("row", kind="stable")),
        "report.html": render(audit),
    }
    for name in texts:
        if (folder / name).resolve() in audit.inputs:
            raise ValueError(f"Writing {folder / name} would destroy the log. Give another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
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
