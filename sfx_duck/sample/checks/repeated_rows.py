"""Warn of rows that are copies of each other, as after oversampling or in stacked implicates.

Draws take copies for independent rows, so errors are too small, and `validate` finds one half's
noise again in the other. Honest data has equal rows too, where its columns are discrete. So rows
are put in *sets* that agree in some *key* columns, and only two patterns count as copying:

1. Sets of one size abound. Under chance, sets of 4, 5 and 6 rows are about as common as each other.
   Keys that leave out the finest columns find implicates, which differ in what was imputed.
2. Rows that agree in the regressors nearly always agree in the outcome too, or the reverse.

Copies within one cluster are drawn together, and count as one row.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import KEY, PSU, Batch, uniform_from_keys
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.sample import Sample

_FEWEST_SETS = 20
_LEAST_SHARE = 0.1  # of the rows that are copies
_EXCESS = 4  # a size abounds if it is so many times as common as its two neighbours together
_LARGEST_SET = 100
_AGREEING_SHARE = 0.9  # of the sets
_MOST_IMPUTED_REGRESSORS = 2  # that differ in nearly all sets
# Equal regressors mark one person only if a regressor has so many values for each set. In a
# factorial experiment they mark a cell.
_PERSONAL_VALUES = 0.6
# A subsample's share of repeats, over its rate, is between these if it may come from copies.
_SUSPECT_REPEATS = (0.03, 10)
_MIXER = np.uint64(0x9E3779B97F4A7C15)

_Key = tuple[str, ...]  # names of staged columns


@dataclass(frozen=True)
class _Sets:
    """Rows that agree in a key. Each array is (sets,)."""

    sizes: Array
    is_uniform: Array  # whether the set's rows agree in all other columns too
    # Whether its other columns are not the most common ones. If they are, agreement is no surprise.
    is_telling: Array


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning if many rows are copies. A large table with suspect repeats costs a pass."""
    if sample.is_aggregated:  # its columns are so discrete that all rows repeat
        return
    outcome = (sample.layout.outcome,)
    value_counts = {}
    for name in _regressor_names(sample, inputs):
        value_counts[name] = len(np.unique(pilot.columns[name]))
    regressors = tuple(sorted(value_counts, key=value_counts.__getitem__, reverse=True))
    all_columns = outcome + regressors
    with_outcome = [outcome + regressors[skip:] for skip in range(_MOST_IMPUTED_REGRESSORS + 1)]
    keys = list(dict.fromkeys([*with_outcome, outcome, regressors]))

    sets_by_key = _read_sets(sample, pilot, keys, all_columns)
    for key, sets in sets_by_key.items():
        size = _abounding_size(sets.sizes)
        if size is None:
            continue
        is_personal = max(value_counts.values()) >= _PERSONAL_VALUES * len(sets.sizes)
        if key != regressors or (is_personal and len(regressors) > 1):
            yield _equal_sets_warning(size, sets.sizes)
            return
    for key in (regressors, outcome):
        if key in sets_by_key and (share := _copied_share(sets_by_key[key])) >= _LEAST_SHARE:
            yield (
                f"About {share:.0%} of the rows are copies of other rows in all the formula's "
                "columns. Draws and validate take them for independent, so errors are too small "
                "and chance patterns pass as real. Remove the duplicates, or give cluster=: the "
                "column that names the original."
            )
            return


def _regressor_names(sample: Sample, inputs: Mapping[str, Input]) -> list[str]:
    names = [column.staged for column in inputs.values()]
    for product in sample.layout.observed:
        names += [name for name, _ in product.parts]
    names += [fixed_effect.staged for fixed_effect in sample.fixed_effects]
    # Neither the outcome nor the raw columns behind it, such as the y of log(y).
    outcome_inputs = [inputs.get(name) for name in sample.roles.formula.outcome_columns]
    excluded = {sample.layout.outcome, *(column.staged for column in outcome_inputs if column)}
    return [name for name in dict.fromkeys(names) if name not in excluded]


def _read_sets(
    sample: Sample, pilot: Batch, keys: Sequence[_Key], all_columns: _Key
) -> dict[_Key, _Sets]:
    """The pilot of a large table splits sets. It only tells which keys are worth reading whole."""
    is_clustered = bool(sample.roles.cluster)
    hash_rows = functools.partial(_hash_rows, all_columns=all_columns, is_clustered=is_clustered)
    in_pilot = {key: _as_sets(hashes) for key, hashes in hash_rows(pilot, keys, 1.0).items()}
    rate = sample.pilot_rate
    if rate >= 1:
        return in_pilot
    lowest, highest = _SUSPECT_REPEATS
    suspects = []
    for key, sets in in_pilot.items():
        repeats = 1 - len(sets.sizes) / sets.sizes.sum()
        if lowest * rate < repeats < highest * rate and len(sets.sizes) >= _FEWEST_SETS:
            suspects.append(key)
    if not suspects:
        return {}

    def hash_whole_sets(batch: Batch) -> dict[_Key, list[Array]]:
        return {key: [hashes] for key, hashes in hash_rows(batch, suspects, rate).items()}

    pieces = sample.rows.sum(hash_whole_sets)
    return {key: _as_sets(np.hstack(pieces[key])) for key in suspects}


def _hash_rows(
    batch: Batch, keys: Sequence[_Key], rate: float, all_columns: _Key, is_clustered: bool
) -> dict[_Key, Array]:
    """For each key, (3, rows): a hash of the key, one of the other columns, and what draws move.

    It keeps the share `rate` of the sets, each of them whole.
    """
    by_column = {}
    for position, name in enumerate(all_columns):
        by_column[name] = batch.columns.apply(functools.partial(_hash_values, position), name)
    whole = functools.reduce(np.add, by_column.values())
    drawn = batch.columns[PSU if is_clustered else KEY].astype(np.uint64)

    hashes = {}
    for key in keys:
        of_key = functools.reduce(np.add, (by_column[name] for name in key))
        is_kept = batch.weight > 0
        if rate < 1:
            is_kept &= uniform_from_keys(of_key) < rate
        of_key = of_key[is_kept]
        hashes[key] = np.stack([of_key, whole[is_kept] - of_key, drawn[is_kept]])
    return hashes


def _hash_values(position: int, values: Array) -> Array:
    """Each position among the columns has a hash function of its own."""
    bits = (values + 0.0).view(np.uint64) if values.dtype == float else values.astype(np.uint64)
    mixed = ((bits ^ (bits >> np.uint64(32))) + np.uint64(position + 1)) * _MIXER
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(2 * position + 1)


def _as_sets(hashes: Array) -> _Sets:
    of_key, of_others, drawn = hashes
    # Sorting the values alone is several times quicker, and settles most keys.
    ordered = np.sort(of_key)
    if not (ordered[1:] == ordered[:-1]).any():
        return _Sets(np.ones(len(of_key), int), *np.zeros((2, len(of_key)), bool))
    _, apart = np.unique(of_key + drawn * _MIXER, return_index=True)
    order = apart[np.argsort(of_key[apart])]
    of_key, of_others = of_key[order], of_others[order]
    starts = np.flatnonzero(np.r_[True, of_key[1:] != of_key[:-1]])
    lowest, highest = np.minimum.reduceat(of_others, starts), np.maximum.reduceat(of_others, starts)
    others, counts = np.unique(of_others[starts], return_counts=True)
    most_common = others[counts.argmax()]
    return _Sets(
        sizes=np.diff(starts, append=len(of_key)),
        is_uniform=lowest == highest,
        is_telling=(lowest != most_common) | (highest != most_common),
    )


def _abounding_size(sizes: Array) -> int | None:
    """The size above 1 that is far more common among the sets than chance allows, if any."""
    counts = np.bincount(sizes[sizes <= _LARGEST_SET + 1], minlength=_LARGEST_SET + 2)
    for size in range(2, _LARGEST_SET + 1):
        neighbours = counts[size - 1] + counts[size + 1]
        is_common = counts[size] >= max(_FEWEST_SETS, _EXCESS * neighbours)
        if is_common and size * counts[size] >= _LEAST_SHARE * sizes.sum():
            return size
    return None


def _copied_share(sets: _Sets) -> float:
    """The share of rows that copy another, or 0 if the sets often differ in the other columns."""
    tested = sets.is_uniform[(sets.sizes > 1) & sets.is_telling]
    if len(tested) < _FEWEST_SETS or tested.mean() < _AGREEING_SHARE:
        return 0.0
    return float(np.sum(sets.sizes[sets.is_uniform] - 1) / sets.sizes.sum())


def _equal_sets_warning(size: int, sizes: Array) -> str:
    share = sizes[sizes % size == 0].sum() / sizes.sum()
    return (
        f"About {share:.0%} of the rows come in sets of {size} that are identical, or differ in "
        "few of the formula's columns. Draws and validate take them for independent, so errors may "
        "be too small and chance patterns pass as real. If they are implicates of imputed data, "
        "give imputations=: the column that numbers them. If they are copies or repeated measures, "
        "remove them or give cluster=."
    )
