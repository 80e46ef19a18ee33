"""What an audit gives back, and the files that it writes."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from curb_audit.clock import Clock
from curb_audit.conclusion import conclusion
from curb_audit.pairs import NO_CLEARANCE, Finding
from curb_audit.paths import HORIZONS, PricePath, in_percent
from curb_audit.reading.log import Log
from curb_audit.reading.notes import Notes
from curb_audit.validity import Product

FORMAT_VERSION = 1
FILES = ("summary.csv", "findings.csv", "paths.csv", "leaders.csv", "excluded.csv", "report.html")
PAIR_COLUMNS = ["market", "product", "mover", "responder"]


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """A finished audit. docs/reference/audit.md describes the columns of its tables.

    Attributes:
        findings: A row for each ordered pair of rivals, in each market and product.
        leaders: A row for each seller, with the rounds of rises that it led.
        summary: The pooled tests: a row for the whole log, each market and each responding firm.
        log: The rows as they were read, and in `log.notes` each guess and exclusion.
        command: What repeats the audit, and `checksums` the name and SHA-256 of each input.
    """

    findings: pd.DataFrame
    leaders: pd.DataFrame
    log: Log
    clock: Clock
    products: list[Product]
    traces: dict[int, PricePath]
    inputs: list[Path] = field(default_factory=list)
    summary: pd.DataFrame = field(default_factory=pd.DataFrame)
    command: str = ""
    checksums: list[tuple[str, str]] = field(default_factory=list)

    @property
    def paths(self) -> pd.DataFrame:
        """Both prices around a cut, in percent with 95% bands, for each pair that has a path."""
        pairs, rows = self.findings[PAIR_COLUMNS].to_numpy(), []
        for row, path in sorted(self.traces.items()):
            series = HORIZONS, *in_percent(path.mover), *in_percent(path.responder)
            rows += [(*pairs[row], *values) for values in zip(*series, strict=True)]
        prices = [f"{who}_{what}" for who in PAIR_COLUMNS[2:] for what in ("change", "low", "high")]
        return pd.DataFrame(rows, columns=[*PAIR_COLUMNS, "period", *prices])

    @property
    def counts(self) -> dict[str, int]:
        """The number of pairs with each finding."""
        return {str(name): int((self.findings["finding"] == name).sum()) for name in Finding}

    @property
    def conclusion(self) -> str:
        """What the pooled test of the whole log found, in one sentence."""
        return conclusion(self.summary, self.findings, self.clock.name)

    def write(self, folder: str | Path) -> Path:
        """Write the tables and the report into a folder, and return the path of the report."""
        from curb_audit.report import render  # Only those who draw wait for matplotlib.

        folder = Path(folder)
        require_free(folder, self.inputs)
        excluded = _excluded(self.log.notes)
        tables = self.summary, self.findings, self.paths, self.leaders, excluded
        page = render(self)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in zip(FILES, [*map(_csv, tables), page], strict=True):
            draft = folder / f".{name}.part"
            draft.write_bytes(text.encode(errors="replace"))
            draft.replace(folder / name)
        return folder / "report.html"

    def __repr__(self) -> str:
        return f"<Audit of {self.log.name}: {self.counts}>"

    def __str__(self) -> str:
        counts = ", ".join(f"{name} {count:,}" for name, count in self.counts.items())
        reasons = self.findings["why_no_control"].value_counts().drop("", errors="ignore")
        shapes = self.findings.loc[self.findings["finding"] == Finding.RESPONDS, "shape"]
        shape_counts = shapes[shapes != ""].value_counts()
        lines = [
            *self.log.notes.lines(),
            "",
            self.conclusion,
            f"{len(self.log.rows):,} prices, {len(self.log.changes):,} changes, "
            f"{len(self.findings):,} ordered pairs of rivals: {counts}.",
            *(
                f"A shared cause is not ruled out in {n:,} pairs: {why}."
                for why, n in reasons.items()
            ),
            *(f"Shape of the response in {n:,}: {shape}." for shape, n in shape_counts.items()),
            NO_CLEARANCE,
        ]
        return "\n".join(lines)


def require_free(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder in which one of the audit's `inputs`, or a folder, has the name of a file."""
    for path in (folder / name for name in FILES):
        if path.resolve() in inputs:
            raise ValueError(f"Writing {path} would destroy the log. Give another --out.")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, and is in the way")


def _excluded(notes: Notes) -> pd.DataFrame:
    """What was left out, in order. Where several files were read, a column names the file."""
    left_out = [
        (row, each.reason, "" if each.files is None else each.files[place])
        for each in notes.exclusions
        for place, row in enumerate(each.rows.tolist())
    ]
    table = pd.DataFrame(left_out, columns=["row", "reason", "file"])
    table = table.sort_values(["file", "row"], kind="stable")
    return table if table["file"].any() else table.drop(columns="file")


def _csv(table: pd.DataFrame) -> str:
    """With an apostrophe before any name that a spreadsheet would run as a formula."""
    table = table.assign(format_version=FORMAT_VERSION)
    for title in table.columns.intersection(["name", "file", "seller", *PAIR_COLUMNS]):
        table[title] = table[title].astype(str).str.replace(r"^(?=[=+\-@])", "'", regex=True)
    return table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
