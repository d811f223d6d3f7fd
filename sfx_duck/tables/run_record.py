"""One row of the table `runs`: what an analysis was asked, and how it was computed."""

from __future__ import annotations

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from sfx_duck.columns import comparison_label


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """Each field is a column, which runs_table.py or the option of that name describes.

    A field that is a JSON object is kept as its text, as stored. The properties parse it.
    """

    analysis: str

    # The model
    formula: str
    outcome: str
    outcome_is_binary: bool | None = None  # None in runs of earlier releases
    var: str
    var_sql: str | None
    var_type: str
    compare: Sequence[str] | None  # low and high; with several comparisons, pair after pair
    has_several_comparisons: bool | None = None  # false in each record of `by_comparison`
    comparisons: str | None = None  # JSON, with several of them: see `by_comparison`
    method: str
    link: str
    taus: Sequence[float] | None
    controls: str | None
    scale: str | None  # None in runs of earlier releases, whose effects are all differences
    better: str | None
    weights: str | None
    offset: str | None
    exposure: str | None
    variation_source: str | None  # None in runs of the first release, which did not test it
    effect_sql: str | None
    shrunk_effect_sql: str | None

    # The data
    engine: str
    source: str
    read_options: str | None  # JSON
    row_id: str | None
    where: str | None
    subgroup: str | None  # JSON: see `subgroups`
    by: Sequence[str] | None
    rows_used: int
    rows_dropped: int
    dropped_by_column: str | None  # JSON
    imputations: str | None  # JSON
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
    variables: str | None  # JSON: see `variable_names`
    traits: Sequence[str] | None
    interest: str | None
    group_shares: str | None  # JSON
    scores_in_doubt: bool | None = None

    # The user's own words
    labels: str | None  # JSON: see `column_labels`
    noun: str | None

    # This run of it
    study: bool | None = None
    notes: Sequence[str] | None
    threads: int
    versions: str | None  # JSON: see `package_version`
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

    @classmethod
    def of_comparisons(cls, records: Sequence[RunRecord], notes: Sequence[str]) -> RunRecord:
        """One record for all: the inverse of `by_comparison`. `notes` are those of any of them.

        A column in which they differ is NULL, and `comparisons` keeps each one's value.
        """
        if len(records) == 1:
            return replace(records[0], has_several_comparisons=False)
        rows = [record.as_row() for record in records]
        differing = []
        for name, value in rows[0].items():
            if any(row[name] != value for row in rows):
                differing.append(name)
        own_columns = {}
        compared: list[str] = []
        for record, row in zip(records, rows, strict=True):
            own_columns[record.comparison] = {name: row[name] for name in differing}
            compared += record.compared_values
        return replace(
            cls.from_row(rows[0] | dict.fromkeys(differing)),
            compare=compared,
            has_several_comparisons=True,
            comparisons=json.dumps(own_columns, ensure_ascii=False),
            notes=notes,
        )

    def as_row(self) -> dict[str, Any]:
        """Every column by name: the inverse of `from_row`."""
        named = {name: getattr(self, name) for name in _NAMED_COLUMNS}
        return named | dict(self.of_analysis)

    @property
    def tail_share(self) -> float:
        """`u`, in an analysis of the most and least affected."""
        assert self.u is not None, f"{self.analysis} has no groups"
        return self.u

    @property
    def percentiles(self) -> Sequence[float]:
        """`us`, in an analysis that has a curve."""
        assert self.us is not None, f"{self.analysis} has no curve"
        return self.us

    @property
    def quantiles(self) -> Sequence[float]:
        """`taus`, under quantile regression."""
        assert self.taus is not None, f"{self.method} has no quantiles"
        return self.taus

    @property
    def compared_values(self) -> tuple[str, str]:
        """The two values of `var` whose outcomes are compared: from the first to the second."""
        assert self.compare is not None, f"{self.var} is continuous"
        baseline, treated = self.compare
        return baseline, treated

    @property
    def comparison(self) -> str | None:
        """Its label, such as "email vs control". None if `var` is continuous, or it has several."""
        if self.compare is None or self.has_several_comparisons:
            return None
        return comparison_label(*self.compared_values)

    @property
    def comparison_count(self) -> int:
        """How many comparisons the fit had, even in the record of just one of them."""
        return max(1, len(_json_object(self.comparisons)))

    def by_comparison(self) -> list[RunRecord]:
        """The record of each comparison, as a fit with that `compare` alone would have it."""
        if not self.has_several_comparisons:
            return [self]
        shared = self.as_row() | {"has_several_comparisons": False}
        own_columns = _json_object(self.comparisons).values()
        return [RunRecord.from_row(shared | columns) for columns in own_columns]

    @property
    def subgroups(self) -> dict[str, str]:
        """Each subgroup's condition by its label. One that was given no label has "all"."""
        return _json_object(self.subgroup)

    @property
    def variable_names(self) -> list[str]:
        """The names of the variables that describe the most and least affected."""
        return list(_json_object(self.variables))

    @property
    def column_labels(self) -> dict[str, str]:
        """The words to show in place of column names, by name."""
        return _json_object(self.labels)

    @property
    def package_version(self) -> str:
        """The version of sfx-duck that computed it."""
        return _json_object(self.versions).get("sfx-duck", "")

    @property
    def variation_was_tested(self) -> bool:
        """False in runs of the first release, which also lack the slopes and the robust bands."""
        return self.variation_source is not None


def _json_object(text: str | None) -> dict[str, Any]:
    return json.loads(text) if text else {}


_NAMED_COLUMNS = [column.name for column in fields(RunRecord) if column.name != "of_analysis"]
