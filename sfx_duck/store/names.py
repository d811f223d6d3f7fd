"""The names of what belongs to one run alone: its row-level tables and its scoring macro.

Each is a prefix and a *stem*, as in `units_<stem>`. The stem is the run's name made safe for SQL
and for file systems, with a number after it if the user already has an object of that name.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sfx_duck.tables.run_record import RunRecord

_MAX_SLUG_LENGTH = 40
_DIGEST_LENGTH = 8


@dataclass(frozen=True)
class RunObjects:
    """The names that a run's objects have, as `runs` records them. None where it has none."""

    units_table: str | None = None
    weights_table: str | None = None
    score_macro: str | None = None

    @classmethod
    def recorded_in(cls, records: Sequence[RunRecord]) -> RunObjects:
        """From all of a run's rows of `runs`, since only some analyses record the units."""
        return cls(
            units_table=_first_name([record.units_table for record in records]),
            weights_table=_first_name([record.weights_table for record in records]),
            score_macro=_first_name([record.score_macro for record in records]),
        )


def _first_name(names: list[str | None]) -> str | None:
    return next((name for name in names if name), None)


class WeightTables(NamedTuple):
    """The names under which a run's weights are stored.

    Where the destination has views, `weights` is a view that joins the other two, which saves
    storing rows times draws of numbers. Elsewhere it is a table, and the other two are absent.
    """

    weights: str  # the rows, with a weight column for each draw
    rows: str  # the rows, with their resampling unit and sampling weight
    multipliers: str  # for each resampling unit, a list of its multipliers in all draws

    @classmethod
    def named_after(cls, weights: str) -> WeightTables:
        """From the name in the column `weights_table` of `runs`."""
        stem = weights.removeprefix("weights_")
        return cls(weights, f"weightrows_{stem}", f"multipliers_{stem}")


def slug(run: str) -> str:
    """The run's name in lower-case letters, digits and underscores. Different runs' differ."""
    if len(run) <= _MAX_SLUG_LENGTH and re.fullmatch("[a-z0-9_]+", run):
        return run
    readable_length = _MAX_SLUG_LENGTH - len("_") - _DIGEST_LENGTH
    readable = re.sub("[^a-z0-9]+", "_", run.lower())[:readable_length].strip("_")
    # SQL and some file systems ignore letter case, so the digest tells 'A' from 'a'.
    digest = hashlib.sha256(run.encode()).hexdigest()[:_DIGEST_LENGTH]
    return f"{readable}_{digest}".lstrip("_")


def free_stem(run: str, prefixes: Sequence[str], taken: Collection[str]) -> str:
    """The first of <slug>, <slug>_2, <slug>_3, ... that is unused after each of the prefixes."""
    stem = slug(run)
    number = 1
    while any(f"{prefix}_{stem}" in taken for prefix in prefixes):
        number += 1
        stem = f"{slug(run)}_{number}"
    return stem
