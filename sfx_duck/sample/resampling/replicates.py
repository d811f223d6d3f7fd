"""Published replicate weights, looked at before they are used.

Under any proper design, a row's sum_r scale_r * (replicate_r / weight - 1)^2 is about 1, and its
replicates average to its weight. Columns that break either rule would give wrong errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, OptionError, counted, listing
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions, Unstated
from sfx_duck.sample.columns.levels import require_number
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.patterns import chosen_names, is_pattern
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import balanced, double

_EXAMINED = 200  # columns, beyond their totals
_MISFIT = 0.05  # the relative mean square by which rows' means may miss their weights
_ODD_TOTAL = 10


def replicate_scales(options: FitOptions, count: int) -> Array | None:
    """In the publisher's variance, sum_r scale_r * (replicate_r - estimate)^2."""
    kind, given = options.replicate_type, options.replicate_scale
    if kind == "bootstrap":
        return None
    if given is not None and len(given) not in (1, count):
        raise OptionError(
            f"replicate_scale has {len(given):,} numbers for {count:,} replicate weights. "
            "Give one number, or one for each column."
        )
    implied = {"sdr": 4 / count, "brr": 1 / count, "jk1": 1 - 1 / count, "jk2": 1}
    implied["fay"] = (1 - (options.fay_rho or 0)) ** -2 / count
    return np.ones(count) * (given or implied[kind])


def read_replicates(
    resolver: Resolver, options: FitOptions, weights: Column | None
) -> tuple[list[Column], Notes]:
    """The columns as complete weights, with zero for a blank."""
    if options.replicate_weights is None:
        return [], ()
    given = _named(resolver, options.replicate_weights, weights)
    for column in given:
        require_number(Selection(resolver.engine, (column,)), column, "replicate_weights")
    scales = replicate_scales(options, len(given))
    columns = [_derived(own, f"coalesce({_present(own)}, {double(0)})") for own in given]
    selection = Selection(resolver.engine, (*given, *filter(None, [weights])))
    survey = _Survey.of(selection, given, columns, weights)
    if survey is None:
        return columns, ()
    said = f"A replicate weight is blank in {counted(survey.blanks, 'row')}. Blanks count as zero."
    notes = [Note(said)] * bool(survey.blanks)
    fit = survey.as_complete
    if weights and fit.misfit > max(0.005, 4 * survey.as_multipliers.misfit):
        fit = survey.as_multipliers
        columns = [_derived(own, f"({own.sql} * {weights.number})", weights) for own in columns]
        notes.append(
            Note(f"The replicates are multipliers, so each was multiplied by {weights.name!r}.")
        )
    _refuse_strangers(survey, given, fit, weights)
    if scales is not None and abs(fit.size - 1) > 0.1:
        columns = [_derived(own, f"({own.sql} / {double(fit.size)})") for own in columns]
        notes.append(Note(f"The replicates were divided by {fit.size:.4g} to match the weights."))
    return columns, (*notes, *_check_type(fit.spreads, survey.examined, scales, options))


def _named(resolver: Resolver, given: object, weights: Column | None) -> list[Column]:
    names = chosen_names(given, resolver.source_names, "replicate_weights")
    if weights and is_pattern(given):
        names = [name for name in names if name != weights.name]
    columns = [resolver.column(name, "replicate_weights") for name in names]
    if not 2 <= len(set(columns)) == len(columns) <= limits.DRAWS:
        raise OptionError(
            f"replicate_weights must choose 2 to {limits.DRAWS:,} different columns, but "
            f"{given!r:.80} gives {listing(names) or 'none'}. A regular expression must match "
            "whole names, as 'rw[0-9]+' does, or begin with '^'."
        )
    return columns


def _present(column: Column) -> str:
    return f"CAST({column.value} AS DOUBLE)"


def _derived(column: Column, sql: str, other: Column | None = None) -> Column:
    reads, windows = (other.reads, other.windows) if other else ((), ())
    return replace(
        column, sql=sql, type="DOUBLE", reads=column.reads + reads, windows=column.windows + windows
    )


@dataclass(frozen=True)
class _Fit:
    """How the replicates go with a base: the weights, or 1 if they are multipliers."""

    size: float  # their typical total over the base's
    misfit: float  # of rows' means, beyond what so few replicates leave by chance
    spreads: Array  # each examined column's mean square of replicate / (size * base) - 1


@dataclass(frozen=True)
class _Survey:
    blanks: int
    means: Array  # of each column
    examined: Array  # places among the columns
    is_constant: Array  # of each examined one
    mean_weight: float
    as_complete: _Fit
    as_multipliers: _Fit

    @classmethod
    def of(
        cls,
        selection: Selection,
        given: Sequence[Column],
        columns: Sequence[Column],
        weights: Column | None,
    ) -> _Survey | None:
        """In one pass. None if the weights are too faulty to judge by: other checks say how."""
        examined = np.unique(np.linspace(0, len(columns) - 1, _EXAMINED).round().astype(int))
        w, some = weights.number if weights else double(1), [columns[at].sql for at in examined]
        mean = f"({balanced('+', some)} / {len(some)})"
        terms = [w, f"{w} * {w}", f"{mean} * {mean}", *(own.sql for own in columns)]
        terms += [f"{own} * {other}" for own in some for other in (own, w)]
        blank = count_if(balanced("OR", [own.missing for own in given]))
        where = f"NOT {weights.missing}" if weights else "TRUE"
        blanks, *found = selection.aggregate([blank, *(f"avg({own})" for own in terms)], where)
        values = np.array(found, float)
        (weight, weight_squared, mean_squared), means = values[:3], values[3 : 3 + len(columns)]
        squares, crossed = values[3 + len(columns) :].reshape(-1, 2).T
        typical = float(np.median(means))
        if not (np.isfinite(values).all() and weight > 0 and weight_squared > 0):
            return None
        if typical <= 0:
            raise DataError(
                f"The replicate weights {listing((own.name for own in given), 3)} are mostly zero "
                "or blank. Check the columns that replicate_weights chooses."
            )
        chance = (squares.mean() - mean_squared) / (len(some) - 1)

        def fit(base: float, base_squared: float, crossed: Array) -> _Fit:
            size = typical / base
            unexplained = mean_squared - crossed.mean() ** 2 / base_squared
            spreads = (squares - 2 * size * crossed) / (size**2 * base_squared) + 1
            return _Fit(size, max(0, unexplained - 2 * chance) / mean_squared, spreads)

        return cls(
            blanks=blanks,
            means=means,
            examined=examined,
            is_constant=squares - means[examined] ** 2 <= 1e-10 * squares,
            mean_weight=weight,
            as_complete=fit(weight, weight_squared, crossed),
            as_multipliers=fit(1, 1, means[examined]),
        )


def _refuse_strangers(
    survey: _Survey, given: Sequence[Column], fit: _Fit, weights: Column | None
) -> None:
    typical = np.median(survey.means)
    is_odd = (survey.means < typical / _ODD_TOTAL) | (survey.means > typical * _ODD_TOTAL)
    # A constant is a fair replicate only of equal weights.
    is_odd[survey.examined] |= survey.is_constant & (fit.spreads > 0.01)
    if is_odd.any():
        shown = ", ".join(
            f"{given[at].name!r} averages {survey.means[at]:.4g}"
            for at in np.flatnonzero(is_odd)[:5]
        )
        raise DataError(
            f"Not all columns of replicate_weights look like weights: {shown}, beside "
            f"{typical:.4g} for the rest. If that is a flag or an id, leave it out, with a list "
            "of names or a pattern that ends in '[0-9]+'."
        )
    if fit.misfit > _MISFIT:
        base = f"{weights.name!r} (mean {survey.mean_weight:.4g})" if weights else "equal weights"
        raise DataError(
            f"The replicate weights {listing((own.name for own in given), 3)} (mean {typical:.4g}) "
            f"do not belong to {base}: a row's replicates should average to its weight, but miss "
            f"it by about {fit.misfit**0.5:.0%}. Give weights= the full-sample weight that was "
            "published with them."
        )


def _check_type(
    spreads: Array, examined: Array, scales: Array | None, options: FitOptions
) -> Notes:
    count, spread = examined[-1] + 1, float(spreads.mean())
    level = spread if scales is None else float(count * np.mean(spreads * scales[examined]))
    leeway = 1 + 3 / np.sqrt(count)
    if 0.75 / leeway <= level <= 1.5 * leeway:
        return ()
    if spread < 1e-12:
        raise DataError("The replicate weights all equal the weights, so they give no errors.")
    if spread * count < min(3.0, count / 8):
        likely = (
            "a jackknife: give replicate_type='jk1' (delete a group), 'jk2' (paired), or "
            "'jackknife' with the publisher's replicate_scale"
        )
    elif 0.18 < spread < 0.36:
        likely = "replicate_type='sdr', as in the ACS and CPS, or 'fay' with fay_rho=0.5"
    elif spread < 0.7:
        likely = f"replicate_type='fay' with fay_rho near {1 - spread**0.5:.1f}"
    else:
        likely = "replicate_type='bootstrap' or 'brr'"
    said = (
        f"The replicates stray from the weights by {spread**0.5:.0%}, so as "
        f"{options.replicate_type!r} they would make errors about "
        f"{max(level, 1 / level) ** 0.5:.1f} times too {'small' if level < 1 else 'large'}. "
        f"They look like {likely}. Check the survey's documentation."
    )
    if isinstance(options.replicate_type, Unstated) and level < 1:
        raise OptionError(f"{said} If they are a bootstrap, say replicate_type='bootstrap'.")
    return (warning(said),)
