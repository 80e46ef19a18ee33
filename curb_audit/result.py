"""What an audit gives back."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from curb_audit.events.clock import Clock
from curb_audit.reading import Log
from curb_audit.statistics import paths
from curb_audit.statistics.findings import Finding
from curb_audit.statistics.validity import Product

NO_CLEARANCE = (
    "No finding is no clearance: sellers who never cut leave nothing to test. "
    "And an answer to a cut is not proof of any agreement: ordinary competitors answer cuts too."
)


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """A finished audit. docs/audit.md describes the columns of its tables.

    Attributes:
        findings: A row for each ordered pair of rivals, in each market and product.
        leaders: A row for each seller, with the rounds of rises that it led.
        log: The rows as they were read, and in `log.notes` each guess and exclusion.
    """

    findings: pd.DataFrame
    leaders: pd.DataFrame
    log: Log
    clock: Clock
    products: list[Product]
    traces: dict[int, paths.Path]
    inputs: list[Path] = field(default_factory=list)

    @property
    def paths(self) -> pd.DataFrame:
        """Both prices around a cut, in percent with 95% bands, for each pair that has a path."""
        names = ["market", "product", "mover", "responder"]
        prices = [f"{who}_{what}" for who in names[2:] for what in ("change", "low", "high")]
        pairs = self.findings[names].to_numpy()
        return pd.DataFrame(
            [
                (*pairs[row], *values)
                for row, path in sorted(self.traces.items())
                for values in zip(
                    paths.HORIZONS,
                    *(part for price in path[:2] for part in (price.effect, *price.interval)),
                    strict=True,
                )
            ],
            columns=[*names, "period", *prices],
        )

    @property
    def counts(self) -> dict[str, int]:
        """The number of pairs with each finding."""
        return {str(name): int((self.findings["finding"] == name).sum()) for name in Finding}

    def write(self, folder: str | Path) -> Path:
        """Write the tables and the report into a folder, and return the path of the report."""
        from curb_audit.report import write  # Only those who draw wait for matplotlib.

        return write(self, Path(folder))

    def __repr__(self) -> str:
        return f"<Audit of {self.log.name}: {self.counts}>"

    def __str__(self) -> str:
        counts = ", ".join(f"{name} {count:,}" for name, count in self.counts.items())
        reasons = self.findings["why_no_control"].value_counts().drop("", errors="ignore")
        shapes = self.findings.loc[self.findings["finding"] == Finding.RESPONDS, "shape"]
        return "\n".join(
            [
                *self.log.notes.lines(),
                "",
                f"{len(self.log.rows):,} prices, {len(self.log.changes):,} changes, "
                f"{len(self.findings):,} ordered pairs of rivals: {counts}.",
                *(f"No valid control for {n:,} pairs: {why}." for why, n in reasons.items()),
                *(
                    f"Shape of the response in {n:,}: {shape}."
                    for shape, n in shapes[shapes != ""].value_counts().items()
                ),
                NO_CLEARANCE,
            ]
        )
