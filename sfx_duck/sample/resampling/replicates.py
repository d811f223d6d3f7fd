"""Read a survey's published replicate weights, and check them before they are used.

Under any proper design, a row's replicates average to its weight, and its
sum_r scale_r * (replicate_r / weight - 1)^2 is about 1. Columns that break the first rule do not
belong to the weights. Columns that break the second are not of the stated `replicate_type`.
Either would give wrong errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, OptionError, counted, listing
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions, Unstated
from sfx_duck.sample.columns.levels import require_number
from sfx_duck.sample.columns.patterns import chosen_names
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.resampling.replicate_moments import (
    Agreement,
    ReplicateMoments,
    measure_replicates,
)
from sfx_duck.sqltext import double

# A misfit is the relative mean square by which rows' mean replicates miss their weights.
_NEGLIGIBLE_MISFIT = 0.005
_LARGEST_MISFIT = 0.05
# Replicates are multipliers if their misfit as complete weights is so many times larger.
_MULTIPLIER_MISFIT_RATIO = 4
# Replicates are rescaled if their typical total misses that of the weights by more than this share.
_TOTAL_TOLERANCE = 0.1
# A column is no weight if its mean is so many times above or below the typical one.
_ODD_MEAN_RATIO = 10
_MOST_LISTED_COLUMNS = 5


def replicate_scales(options: FitOptions, count: int) -> Array | None:
    """Each scale_r in the publisher's variance, sum_r scale_r * (estimate_r - estimate)^2.

    The array is (count,). A bootstrap has no scales, and gives None.
    """
    if options.replicate_type == "bootstrap":
        return None
    given = options.replicate_scale
    if given is not None:
        if len(given) not in (1, count):
            raise OptionError(
                f"replicate_scale has {len(given):,} numbers for {count:,} replicate weights. "
                "Give one number, or one for each column."
            )
        return np.ones(count) * given
    scale_by_type = {
        "sdr": 4 / count,
        "brr": 1 / count,
        "fay": (1 - (options.fay_rho or 0)) ** -2 / count,
        "jk1": 1 - 1 / count,
        "jk2": 1,
    }
    return np.ones(count) * scale_by_type[options.replicate_type]


def read_replicates(
    resolver: Resolver, options: FitOptions, weights: Column | None
) -> tuple[list[Column], Notes]:
    """The replicates as complete weights, with zero for a blank, and notes on what was done."""
    if options.replicate_weights is None:
        return [], ()
    given, notes = _chosen_columns(resolver, options.replicate_weights, weights)
    for column in given:
        require_number(Selection(resolver.engine, (column,)), column, "replicate_weights")
    scales = replicate_scales(options, len(given))
    columns = [_with_blanks_as_zero(column) for column in given]

    selection = Selection(resolver.engine, tuple(given))
    if weights:
        selection = selection.including([weights])
    moments = measure_replicates(selection, given, columns, weights)
    if moments is None:
        return columns, tuple(notes)

    if moments.blank_rows:
        rows = counted(moments.blank_rows, "row")
        notes.append(Note(f"A replicate weight is blank in {rows}. Blanks count as zero."))
    agreement = moments.as_complete
    if weights and _are_multipliers(moments):
        agreement = moments.as_multipliers
        columns = [_times_weights(column, weights) for column in columns]
        notes.append(
            Note(f"The replicates are multipliers, so each was multiplied by {weights.name!r}.")
        )
    _check_all_are_weights(given, moments, agreement)
    _check_belong_to_weights(given, moments, agreement, weights)
    if scales is not None and abs(agreement.ratio - 1) > _TOTAL_TOLERANCE:
        ratio = agreement.ratio
        columns = [replace(column, sql=f"({column.sql} / {double(ratio)})") for column in columns]
        notes.append(Note(f"The replicates were divided by {ratio:.4g} to match the weights."))
    notes += _check_type(agreement.spreads, moments.examined, scales, options)
    return columns, tuple(notes)


def _chosen_columns(
    resolver: Resolver, given: object, weights: Column | None
) -> tuple[list[Column], list[Note]]:
    # A pattern may match the full-sample weight too, which an expression may have rescaled.
    weight_name = None
    if weights and len(set(weights.reads)) == 1:
        weight_name = weights.reads[0]
    names, in_other_case = chosen_names(
        given, resolver.source_names, "replicate_weights", never=weight_name
    )
    columns = [resolver.column(name, "replicate_weights") for name in names]
    has_repeats = len(set(columns)) < len(columns)
    if has_repeats or not 2 <= len(columns) <= limits.DRAWS:
        raise OptionError(
            f"replicate_weights must choose 2 to {limits.DRAWS:,} different columns, but "
            f"{given!r:.80} gives {listing(names) or 'none'}. A regular expression must match "
            "whole names, as 'rw[0-9]+' does, or begin with '^'."
        )
    notes = []
    if in_other_case:
        notes.append(
            warning(
                f"replicate_weights chose {len(names):,} columns, but not {listing(in_other_case)} "
                "in another letter case. If those are replicates too, write the pattern with "
                "re.IGNORECASE or '(?i)'."
            )
        )
    return columns, notes


def _with_blanks_as_zero(column: Column) -> Column:
    sql = f"coalesce(CAST({column.value} AS DOUBLE), {double(0)})"
    return replace(column, sql=sql, type="DOUBLE")


def _times_weights(column: Column, weights: Column) -> Column:
    return replace(
        column,
        sql=f"({column.sql} * {weights.number})",
        reads=column.reads + weights.reads,
        windows=column.windows + weights.windows,
    )


def _are_multipliers(moments: ReplicateMoments) -> bool:
    """Whether the replicates average to a constant, and not to each row's weight."""
    threshold = max(_NEGLIGIBLE_MISFIT, _MULTIPLIER_MISFIT_RATIO * moments.as_multipliers.misfit)
    return moments.as_complete.misfit > threshold


def _check_all_are_weights(
    given: Sequence[Column], moments: ReplicateMoments, agreement: Agreement
) -> None:
    """Refuse a column such as a flag or an id, which a loose pattern may have matched."""
    means = moments.means
    typical_mean = np.median(means)
    is_odd = (means < typical_mean / _ODD_MEAN_RATIO) | (means > typical_mean * _ODD_MEAN_RATIO)
    # A constant is a fair replicate only of equal weights, from which it hardly spreads.
    is_odd[moments.examined] |= moments.is_constant & (agreement.spreads > 0.01)
    if not is_odd.any():
        return
    odd_means = ", ".join(
        f"{given[index].name!r} averages {means[index]:.4g}"
        for index in np.flatnonzero(is_odd)[:_MOST_LISTED_COLUMNS]
    )
    raise DataError(
        f"Not all columns of replicate_weights look like weights: {odd_means}, beside "
        f"{typical_mean:.4g} for the rest. If that is a flag or an id, leave it out, with a list "
        "of names or a pattern that ends in '[0-9]+'."
    )


def _check_belong_to_weights(
    given: Sequence[Column], moments: ReplicateMoments, agreement: Agreement, weights: Column | None
) -> None:
    if agreement.misfit > _LARGEST_MISFIT:
        names = listing((column.name for column in given), 3)
        base = f"{weights.name!r} (mean {moments.mean_weight:.4g})" if weights else "equal weights"
        raise DataError(
            f"The replicate weights {names} (mean {np.median(moments.means):.4g}) "
            f"do not belong to {base}: a row's replicates should average to its weight, but miss "
            f"it by about {agreement.misfit**0.5:.0%}. Give weights= the full-sample weight that "
            "was published with them."
        )


def _check_type(
    spreads: Array, examined: Array, scales: Array | None, options: FitOptions
) -> Notes:
    """Warn if the replicates spread about the weights more or less than their type implies.

    `spreads` holds the relative mean square deviation of each of the `examined` replicates.
    """
    count = examined[-1] + 1  # the last replicate is always examined
    spread = float(spreads.mean())
    # The variance that the stated type would give, over the true one.
    if scales is None:
        variance_ratio = spread
    else:
        variance_ratio = float(count * np.mean(spreads * scales[examined]))
    leeway = 1 + 3 / np.sqrt(count)
    if 0.75 / leeway <= variance_ratio <= 1.5 * leeway:
        return ()
    if spread < 1e-12:
        raise DataError("The replicate weights all equal the weights, so they give no errors.")

    is_too_small = variance_ratio < 1
    error_factor = max(variance_ratio, 1 / variance_ratio) ** 0.5
    message = (
        f"The replicates stray from the weights by {spread**0.5:.0%}, so as "
        f"{options.replicate_type!r} they would make errors about "
        f"{error_factor:.1f} times too {'small' if is_too_small else 'large'}. "
        f"They look like {_likely_type(spread, count)}. Check the survey's documentation."
    )
    if isinstance(options.replicate_type, Unstated) and is_too_small:
        raise OptionError(f"{message} If they are a bootstrap, say replicate_type='bootstrap'.")
    return (warning(message),)


def _likely_type(spread: float, count: int) -> str:
    """The options that suit `count` replicates with this relative mean square deviation.

    That is about 1 / count for a jackknife, 1 / 4 for successive differences, (1 - rho)^2 for
    Fay's method, and 1 for a bootstrap or balanced half-samples.
    """
    if spread * count < min(3.0, count / 8):
        return (
            "a jackknife: give replicate_type='jk1' (delete a group), 'jk2' (paired), or "
            "'jackknife' with the publisher's replicate_scale"
        )
    if 0.18 < spread < 0.36:
        return "replicate_type='sdr', as in the ACS and CPS, or 'fay' with fay_rho=0.5"
    if spread < 0.7:
        return f"replicate_type='fay' with fay_rho near {1 - spread**0.5:.1f}"
    return "replicate_type='bootstrap' or 'brr'"
