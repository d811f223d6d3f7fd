"""The simulated tables by name. Each is made once, and then read by every job that needs it."""

from dataclasses import dataclass
from pathlib import Path

from tests.benchmarks import rows

MILLION = 1_000_000
_FEWEST_ROWS = 5_000  # however far a table is shrunk

# What makes each table's rows, and how many it has.
TABLES = {
    "60k": (rows.distinct, 60_000),
    "99k": (rows.distinct, 99_000),
    "million": (rows.distinct, MILLION),
    "large": (rows.distinct, 10 * MILLION),
    "huge": (rows.distinct, 100 * MILLION),
    "large_survey": (rows.survey, 10 * MILLION),
    "huge_survey": (rows.survey, 100 * MILLION),
    "arms": (rows.three_arms, 10 * MILLION),
    "equal_effects": (rows.experiment(0), MILLION),
    "varied_effects": (rows.experiment(1), MILLION),
    "experiment": (rows.experiment(1), 10 * MILLION),
    "confounded": (rows.confounded, 10 * MILLION),
    "discrete": (rows.discrete, 10 * MILLION),
    "continuous": (rows.continuous, MILLION),
    "panel": (rows.panel, 5 * MILLION),
    "national": (rows.national, 3 * MILLION),
    "plausible": (rows.plausible, 3 * MILLION),
    "stratified": (rows.stratified, 120_000),
    "dummies": (rows.dummies, 120_000),
    "factors": (rows.factors, 120_000),
}


@dataclass(frozen=True)
class Tables:
    """Parquet files in a folder. Empty it after a change to `rows`."""

    folder: Path
    shrink: int = 1

    def rows(self, name):
        return max(_FEWEST_ROWS, TABLES[name][1] // self.shrink)

    def size(self, name):
        """As in "10 million rows"."""
        count = self.rows(name)
        return f"{count:,} rows" if count % MILLION else f"{count // MILLION} million rows"

    def path(self, name):
        path = self.folder / f"{name}-{self.rows(name)}.parquet"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            # Under another name, so that an interrupted run leaves no short table.
            draft = rows.write_rows(path.with_suffix(".draft"), self.rows(name), TABLES[name][0])
            draft.rename(path)
        return path
