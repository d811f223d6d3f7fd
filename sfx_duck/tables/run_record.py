"""One row of the table `runs`: what an analysis was asked, and how it was computed."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """The table's definition says what each field holds. A JSON object is kept as its text."""

    analysis: str

    # The model
    formula: str
    outcome: str
    var: str
    var_sql: str | None
    var_type: str
    compare: Sequence[str] | None
    method: str
    link: str
    taus: Sequence[float] | None
    weights: str | None
    offset: str | None
    exposure: str | None
    variation_source: str | None  # None in runs of the first release, which did not test it
    effect_sql: str | None

    # The data
    engine: str
    source: str
    read_options: str | None
    row_id: str | None
    subgroup: str | None
    by: Sequence[str] | None
    rows_used: int
    rows_dropped: int
    dropped_by_column: str | None
    imputations: str | None
    implicates: int | None

    # The draws
    draws: int
    seed: int
    bootstrap: str
    refit: str
    alpha: float
    bias_correct: bool
    cluster: Sequence[str] | None
    strata: Sequence[str] | None
    lonely_strata: str | None
    replicate_weights: Sequence[str] | None
    replicate_type: str | None
    replicate_scale: Sequence[float] | None
    fay_rho: float | None
    resampling_unit: str
    resampling_units: int
    degrees_of_freedom: int | None

    # What several analyses record. Each is None under the others.
    us: Sequence[float] | None
    u: float | None
    variables: str | None
    traits: Sequence[str] | None
    interest: str | None
    group_shares: str | None

    # This run of it
    notes: Sequence[str] | None
    threads: int
    versions: str | None
    created_at: datetime.datetime
    seconds: float

    # Set once it is stored
    written_at: datetime.datetime | None
    units_table: str | None
    weights_table: str | None
    score_macro: str | None

    # The columns that one analysis declares for itself, such as `splits` of `validate`.
    of_analysis: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> RunRecord:
        """A column that the row lacks, as one of an earlier release may, is None."""
        named: dict[str, Any] = {name: row.get(name) for name in _NAMED_COLUMNS}
        others = {name: value for name, value in row.items() if name not in named}
        return cls(**named, of_analysis=others)

    @property
    def tail_share(self) -> float:
        """`u`, in an analysis of the most and least affected."""
        assert self.u is not None, f"{self.analysis} has no groups"
        return self.u

    def as_row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NAMED_COLUMNS} | dict(self.of_analysis)


_NAMED_COLUMNS = [column.name for column in fields(RunRecord) if column.name != "of_analysis"]
