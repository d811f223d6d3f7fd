"""Decide, on any engine, what a write adds to a run and what it replaces."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import StoreError, listing
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.options.shared import U
from sfx_duck.store.destination import Parts
from sfx_duck.store.format import COEFFICIENTS, PER_ANALYSIS, RUN_TABLES, Part, part_name, part_of

if TYPE_CHECKING:
    from sfx_duck.tables.findings import Findings

Record = Mapping[str, Any]

# Columns of `runs` in which the analyses of one fit agree.
_IDENTIFYING = [option.name for option in FIT_OPTIONS if option.identifies_fit]
_FIT = ("formula", *_IDENTIFYING, "var_sql", "link", "rows_used")
# The first of these in a run gives the share `u` by which new rows are grouped.
_SCORING_ORDER = [name for name in reversed(ANALYSES) if U in ANALYSES[name].options] + [*ANALYSES]


@dataclass(frozen=True)
class Plan:
    run: str
    written: list[Record]
    kept: list[Record]  # rows of `runs` that stay
    lost: list[str]  # analyses of another fit that go, and are not written anew
    is_new_fit: bool
    has_variation: bool
    scoring_from: Findings | None  # None where the run's scoring stays

    def removals(self, draws: bool) -> dict[str, Parts]:
        """By table, which of the run's rows go."""
        if self.is_new_fit:
            return dict.fromkeys(RUN_TABLES)
        parts = [part_of(own) for own in self.written]
        whole = [n for own in self.written for n in ANALYSES[own["analysis"]].tables_under(own)]
        whole += ["scoring"] * (self.scoring_from is not None) + ["variation"] * self.has_variation
        return {
            **dict.fromkeys(PER_ANALYSIS, parts),
            "draws": [*parts, *[COEFFICIENTS] * draws],
            **dict.fromkeys(whole),
        }

    @property
    def siblings(self) -> list[Part]:
        """What stays of the analyses that are written: the means, beside new distributions."""
        written = {own["analysis"] for own in self.written}
        return [part_of(own) for own in self.kept if own["analysis"] in written]

    def warn_of_losses(self) -> None:
        if self.lost:
            warnings.warn(
                f"Run {self.run!r} held {listing(self.lost)} of another fit, which went with it. "
                "Compute and write that again if you need it.",
                stacklevel=5,
            )


def plan_write(
    analyses: Sequence[Findings],
    run: str,
    replace: bool,
    records: Sequence[Record],
    coefficients: pa.Table | None,
) -> Plan:
    """`records` and `coefficients` are the run's stored rows, if it exists."""
    written = [own.name for own in analyses]
    check_room(run, replace, records, [own.record.as_row() for own in analyses])
    is_same_fit = bool(records) and not _difference(records[0], analyses[0].record.as_row())
    if is_same_fit and not _agree(coefficients, analyses[0].tables["coefficients"]):
        if not replace:
            raise _another_fit(run, "its coefficients or their draws differ, so its data did")
        is_same_fit = False
    parts = [part_of(own.record.as_row()) for own in analyses]
    others = [record for record in records if part_of(record) not in parts]
    kept = others if is_same_fit else []
    present = written + [record["analysis"] for record in kept]
    first = next(name for name in _SCORING_ORDER if name in present)
    return Plan(
        run=run,
        written=[own.record.as_row() for own in analyses],
        kept=kept,
        lost=[] if is_same_fit else [part_name(record) for record in others],
        is_new_fit=not is_same_fit,
        has_variation=len(analyses[0].tables["variation"]) > 0,
        scoring_from=analyses[written.index(first)] if first in written else None,
    )


def check_room(run: str, replace: bool, records: Sequence[Record], new: Sequence[Record]) -> None:
    """Refuse what needs `replace`. Before a fit, `new` holds only what is known so far."""
    if replace or not records:
        return
    for record in records:
        if any(part_of(own) == part_of(record) for own in new):
            kind = f" (interest={record['interest']!r})" if record["interest"] else ""
            raise StoreError(
                f"Run {run!r} already holds {record['analysis']}{kind}, and a run holds one of "
                "each analysis. Choose another run name, or overwrite it with the option replace."
            )
    if difference := _difference(records[0], new[0]):
        raise _another_fit(run, difference)


def _another_fit(run: str, difference: str) -> StoreError:
    return StoreError(
        f"Run {run!r} holds another fit: {difference}. Choose another run name, or overwrite "
        "the whole run with the option replace."
    )


def _difference(stored: Record, new: Record) -> str | None:
    for name in _FIT:
        if name in new and _plain(name, stored.get(name)) != _plain(name, new[name]):
            return f"its {name} is {stored.get(name)!r:.100}, not {new[name]!r:.100}"
    return None


def _plain(name: str, value: Any) -> Any:
    if name == "formula":
        return "".join(value.split())
    return list(value) if isinstance(value, tuple) else value


def _agree(stored: pa.Table | None, new: pa.Table) -> bool:
    """Up to rounding: a database's sums depend on the order in which its threads finish."""
    if stored is None or len(stored) != len(new):
        return False
    first, second = (
        table.sort_by([("term", "ascending"), ("tau", "ascending")]) for table in (stored, new)
    )
    old, fresh = (
        np.array([table[name].to_pylist() for name in ("estimate", "se")], float)
        for table in (first, second)
    )
    gap, size = np.abs(old - fresh), np.nansum(np.abs(old), axis=0)
    is_close = (gap <= 1e-7 * size) | (np.isnan(old) & np.isnan(fresh))
    return first["term"].to_pylist() == second["term"].to_pylist() and bool(is_close.all())
