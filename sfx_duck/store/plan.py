"""Decide what a write adds to a run, and what it replaces. Nothing here touches a destination.

A run holds analyses of one fit, and at most one of each *part* (an analysis and, for `ca`, its
interest). So a write of

- a new part of the same fit is added to the run;
- a part that the run has already needs `replace`, and leaves the other parts as they are;
- another fit needs `replace`, and takes the place of the whole run;
- a study, with `replace`, takes the place of the whole run too. Its answers speak of just the
  analyses that it has, so one that it left out must not stay from an earlier write.

Two fits count as the same if their formulas, options and coefficients agree.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import StoreError
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.options.shared import U
from sfx_duck.store.format import PER_ANALYSIS, RUN_TABLES
from sfx_duck.store.parts import COEFFICIENT_DRAWS, WHOLE_RUN, PartSelection, RunPart
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

# The columns of `runs` in which the analyses of one fit agree.
_FIT_COLUMNS = (
    "formula",
    *(option.name for option in FIT_OPTIONS if option.identifies_fit),
    "var_sql",
    "link",
    "rows_used",
)
# A run that was stored before an option existed has NULL there, and was made as its default is.
_DEFAULTS_OF_NEWER_OPTIONS = {
    option.name: option.default for option in FIT_OPTIONS if option.since > 1
}
# Relative. A database's sums depend on the order in which its threads finish.
_COEFFICIENT_TOLERANCE = 1e-7

# Scoring groups new rows by the share `u` of one analysis: the first of these that the run
# holds. Analyses that have the option `u` come first.
_ANALYSES_WITH_U = [name for name in reversed(ANALYSES) if U in ANALYSES[name].options]
_SCORING_PRIORITY = [*_ANALYSES_WITH_U, *ANALYSES]


@dataclass(frozen=True)
class WritePlan:
    """What one write does to a run."""

    run: str
    written: list[RunRecord]  # the analyses that are written
    replaced: list[RunRecord]  # stored analyses whose place they take
    kept: list[RunRecord]  # stored analyses that stay
    lost: list[RunRecord]  # stored analyses that go with the whole run, and are not written anew
    is_new_fit: bool  # whether the run is new, or is replaced as a whole
    has_variation: bool  # whether the written analyses have rows for the table `variation`
    scoring_from: Findings | None  # gives the run's new scoring; None if the stored one stays

    def removals(self, with_draws: bool) -> dict[str, PartSelection]:
        """For each long table that changes, which of the run's stored rows are removed."""
        if self.is_new_fit:
            return dict.fromkeys(RUN_TABLES, WHOLE_RUN)
        parts = [RunPart.of(record) for record in self.written]
        removals: dict[str, PartSelection] = dict.fromkeys(PER_ANALYSIS, parts)
        if with_draws:
            removals["draws"] = [*parts, COEFFICIENT_DRAWS]
        for record in (*self.written, *self.replaced):
            for name in ANALYSES[record.analysis].tables_for(record.as_row()):
                removals[name] = WHOLE_RUN
        if self.scoring_from is not None:
            removals["scoring"] = WHOLE_RUN
        if self.has_variation:
            removals["variation"] = WHOLE_RUN
        return removals

    @property
    def kept_siblings(self) -> list[RunPart]:
        """Kept parts of an analysis that is written: a `ca` of means, beside new distributions."""
        written_analyses = {record.analysis for record in self.written}
        return [RunPart.of(record) for record in self.kept if record.analysis in written_analyses]


def plan_write(
    analyses: Sequence[Findings],
    run: str,
    replace: bool,
    stored_records: Sequence[RunRecord],
    stored_coefficients: pa.Table | None,
) -> WritePlan:
    """Plan a write, or raise StoreError if it needs `replace`.

    The last two arguments are the run's rows of `runs` and `coefficients`, if it exists.
    """
    written = [findings.record for findings in analyses]
    written_parts = [RunPart.of(record) for record in written]
    if not replace:
        refuse_overwriting(run, stored_records, written_parts, written[0].as_row())

    is_same_fit = False
    is_new_study = replace and any("answers" in findings.tables for findings in analyses)
    may_add = bool(stored_records) and not is_new_study
    if may_add and _fit_difference(stored_records[0], written[0].as_row()) is None:
        is_same_fit = _coefficients_agree(stored_coefficients, analyses[0].tables["coefficients"])
        if not is_same_fit and not replace:
            raise _another_fit(run, "its coefficients or their draws differ, so its data did")

    others = [record for record in stored_records if RunPart.of(record) not in written_parts]
    kept = others if is_same_fit else []
    return WritePlan(
        run=run,
        written=written,
        replaced=[record for record in stored_records if RunPart.of(record) in written_parts],
        kept=kept,
        lost=[] if is_same_fit else others,
        is_new_fit=not is_same_fit,
        has_variation=len(analyses[0].tables["variation"]) > 0,
        scoring_from=_scoring_source(analyses, kept),
    )


def _scoring_source(analyses: Sequence[Findings], kept: Sequence[RunRecord]) -> Findings | None:
    """The written analysis that gives the run's scoring, or None if a kept one has priority."""
    kept_names = {record.analysis for record in kept}
    for name in _SCORING_PRIORITY:
        for findings in analyses:
            if findings.name == name:
                return findings
        if name in kept_names:
            break
    return None


def refuse_overwriting(
    run: str,
    stored_records: Sequence[RunRecord],
    new_parts: Sequence[RunPart],
    new_columns: Mapping[str, Any],
) -> None:
    """Raise StoreError if the run already holds one of the new parts, or holds another fit.

    `new_columns` are the new fit's values for `runs`. Before it is fitted, only some are known.
    """
    if not stored_records:
        return
    for record in stored_records:
        if RunPart.of(record) in new_parts:
            held = "a study" if record.study else record.analysis
            interest = f" (interest={record.interest!r})" if record.interest else ""
            raise StoreError(
                f"Run {run!r} already holds {held}{interest}, and a run holds one of "
                "each analysis. Choose another run name, or overwrite it with the option replace."
            )
    difference = _fit_difference(stored_records[0], new_columns)
    if difference is not None:
        raise _another_fit(run, difference)


def _another_fit(run: str, difference: str) -> StoreError:
    return StoreError(
        f"Run {run!r} holds another fit: {difference}. Choose another run name, or overwrite "
        "the whole run with the option replace."
    )


def _fit_difference(stored_record: RunRecord, new_columns: Mapping[str, Any]) -> str | None:
    """In words, the first known column in which the new fit differs from the stored one."""
    stored_columns = stored_record.as_row()
    for column in _FIT_COLUMNS:
        if column not in new_columns:
            continue
        stored, new = stored_columns.get(column), new_columns[column]
        if _comparable(column, stored) != _comparable(column, new):
            return f"its {column} is {stored!r:.100}, not {new!r:.100}"
    return None


def _comparable(column: str, value: Any) -> Any:
    """Spaces in a formula mean nothing, and a tuple comes back from storage as a list."""
    if value is None:
        return _DEFAULTS_OF_NEWER_OPTIONS.get(column)
    if column == "formula":
        return "".join(value.split())
    if isinstance(value, tuple):
        return list(value)
    return value


def _coefficients_agree(stored: pa.Table | None, new: pa.Table) -> bool:
    """Whether both tables have the same terms, and the same estimates and errors up to rounding."""
    if stored is None or len(stored) != len(new):
        return False
    order = [("term", "ascending"), ("tau", "ascending")]
    stored = stored.sort_by(order)
    new = new.sort_by(order)
    if stored["term"].to_pylist() != new["term"].to_pylist():
        return False
    stored_values = _estimates_and_errors(stored)
    new_values = _estimates_and_errors(new)
    # Each term's scale is |estimate| + se, so that an estimate near zero can agree too.
    scale = np.nansum(np.abs(stored_values), axis=0)
    is_close = np.abs(stored_values - new_values) <= _COEFFICIENT_TOLERANCE * scale
    both_missing = np.isnan(stored_values) & np.isnan(new_values)
    return bool((is_close | both_missing).all())


def _estimates_and_errors(coefficients: pa.Table) -> np.ndarray:
    """Of shape (2, terms), with NaN for NULL."""
    return np.array([coefficients["estimate"].to_pylist(), coefficients["se"].to_pylist()], float)
