"""Fit the chosen model with the chosen kind of draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, counted, listing
from sfx_duck.models.absorption import Absorbed, absorb
from sfx_duck.models.basis import Basis, find_basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.fitting import MeanModel, fit_mean, refit_exactly
from sfx_duck.models.mean.newton import Solved
from sfx_duck.models.mean.one_step import has_room_for_psu_hessians, one_step
from sfx_duck.models.quantile.fitting import exact_refit_seconds, fit_quantiles, refit_quantiles
from sfx_duck.models.quantile.one_step import quantile_one_step
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.checks import check_sample
from sfx_duck.sample.resampling.draws import Draws, Multipliers
from sfx_duck.sample.sample import Sample

# One Newton step is as good as a refit with so many rows: in all, and for each design column.
LINEAR_ABOVE_ROWS, _ROWS_PER_COLUMN, _ALWAYS_LINEAR_ROWS = 40_000, 1_000, 100_000
_HEAVY_ROW = 0.001  # its share of all weight
EXACT_QUANTILE_SECONDS = 60
_PSU_HESSIAN_ROWS = 500_000
# Of eta, in the most extreme draw and row. A typical move then bends by under 1%.
_STRAIGHT = 0.05


@dataclass(frozen=True)
class FittedModel:
    effects: Effects
    aliased: list[int]  # design columns that were dropped
    notes: Notes


def fit_model(sample: Sample, family: Family, draws: Draws) -> FittedModel:
    """The coefficients of the sample and of every draw, as the effects that they imply.

    The model is fitted on all rows with the sampling weights, and in draw b with that draw's
    weights. Columns that earlier ones span are dropped, as in R, unless an effect needs them.
    """
    with sample.workers.showing("Checking the design", 1):
        family.check_outcome(sample.outcome_name, sample.totals)
        family, of_family = family.suited_to(sample.totals)
        traps, absorbed = check_sample(sample), Absorbed(sample, {}, 0, ())
    if sample.fixed_effects:
        with sample.workers.showing("Absorbing", 1 if len(sample.fixed_effects) == 1 else 10):
            absorbed = absorb(sample)
    with sample.workers.showing("Checking the design", 1):
        sample, (basis, dropped) = absorbed.sample, _identified_basis(absorbed)
    if sample.taus:
        with sample.workers.showing("Fitting", 1):
            beta, notes = _estimate_quantiles(sample, basis, draws.refitted, sample.taus)
        effects = Effects(family, draws.extended(beta), list(sample.layout.changed))
    else:
        effects, notes = _estimate_mean(sample, MeanModel(family, basis), draws)
    aliased = np.setdiff1d(np.arange(basis.columns), basis.kept).tolist()
    return FittedModel(effects, aliased, traps + of_family + absorbed.notes + dropped + notes)


def choose_refit(
    rows: int, columns: int, taus: Sequence[float] | None, draws: int, heaviest_share: float
) -> str:
    if rows > _ALWAYS_LINEAR_ROWS:
        return "linear"
    if taus is not None:
        is_slow = exact_refit_seconds(rows, columns, taus, draws) > EXACT_QUANTILE_SECONDS
        return "linear" if is_slow else "exact"
    is_large = rows > max(LINEAR_ABOVE_ROWS, _ROWS_PER_COLUMN * columns)
    return "linear" if is_large and heaviest_share < _HEAVY_ROW else "exact"


def _identified_basis(absorbed: Absorbed) -> tuple[Basis, Notes]:
    sample, spanned = absorbed.sample, absorbed.spanned
    layout = sample.layout
    if all(at in spanned for at in layout.changed):
        raise _spanned(sample.var, spanned[layout.changed[0]])
    basis = find_basis(sample, list(spanned))
    if sample.totals.counting <= (size := basis.size + absorbed.levels):
        raise ModelError(
            f"The model has {counted(size, 'coefficient')} for "
            f"{counted(sample.totals.counting, 'row')}, so it fits them perfectly "
            "and has no errors. Use fewer terms or more data."
        )
    if basis.aliases[:, basis.changed].any():
        _refuse_unidentified(sample, basis, spanned)
    aliased = [name for at, name in enumerate(layout.names) if at not in [*basis.kept, *spanned]]
    said = Note(f"Dropped {listing(aliased)}: zero, or aliased with earlier terms.")
    return basis, (said,) * bool(aliased)


def _spanned(term: str, factors: Sequence[str]) -> ModelError:
    return ModelError(
        f"The fixed effects of {listing(factors)} leave nothing of {term!r}: it does not vary "
        "within their groups, so its effect is not identified. Remove that fixed effect, or use "
        "a coarser one."
    )


def _refuse_unidentified(sample: Sample, basis: Basis, spanned: Mapping[int, list[str]]) -> None:
    """An effect is identified if no combination that the data cannot see changes it."""
    layout, populations, var = sample.layout, sample.populations, sample.var
    aliases, changed = basis.aliases, list(layout.changed)

    def largest(batch: Batch) -> Array:
        return np.abs(batch.x).max(axis=1, initial=0)

    noise = 1e-7 * np.abs(aliases) @ sample.pilot().sum(largest)

    def unidentified(batch: Batch) -> tuple[Array, Array]:
        counts = np.zeros(batch.size, int)
        for population in populations:
            rows = population.rows(batch)
            counts[rows] = batch.count[rows] * (batch.weight[rows] > 0)
        moved = np.abs(aliases[:, changed] @ batch.change)
        size = np.abs(batch.change).max(axis=0) / (np.abs(batch.x[changed]).max(initial=0) + 1e-300)
        hit = (moved > noise[:, None] * np.minimum(size, 1)) & (counts > 0)
        return counts @ hit.any(axis=0), hit.sum(axis=1)

    rows, by_alias = sample.rows.sum(unidentified)
    if rows:
        culprits = np.flatnonzero(by_alias)
        sizes = np.abs(aliases[culprits]) * np.maximum(sample.pilot().sum(largest), 1e-300)
        involved = (sizes > 1e-6 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        terms = [name for name, used in zip(layout.names, involved, strict=True) if used]
        for at in np.flatnonzero(involved).tolist():
            if at in spanned and at in changed:
                raise _spanned(layout.names[at], spanned[at])
        raise ModelError(
            f"The effect of {var!r} is not identified in {counted(int(rows), 'row')}: "
            f"{listing(terms)} {'are collinear' if len(terms) > 1 else 'is always zero'}. Remove "
            f"one of these terms, or choose a subgroup in which {var!r} varies on its own."
        )


def _estimate_quantiles(
    sample: Sample, basis: Basis, draws: Draws, taus: Sequence[float]
) -> tuple[Array, Notes]:
    fit = fit_quantiles(sample, basis, draws, taus)
    notes: Notes = ()
    if sample.refit == "exact":
        gamma = refit_quantiles(sample, fit, draws)
    else:
        gamma, notes = quantile_one_step(sample, fit, draws)
    # A discrete outcome gives coefficients that are exactly zero, and effects that tie.
    gamma[np.abs(gamma) * basis.reach < 1e-13 * np.abs(fit.pilot.y).mean()] = 0
    return basis.beta(gamma), notes


def _estimate_mean(sample: Sample, model: MeanModel, all_draws: Draws) -> tuple[Effects, Notes]:
    draws, refit, is_clustered = all_draws.refitted, sample.refit, bool(sample.roles.cluster)
    psu_hessians = isinstance(draws, Multipliers) and has_room_for_psu_hessians(
        draws, model.basis.size
    )
    # With few PSUs, summing least squares per PSU first is exact, and much less work.
    is_shortcut = model.family.is_least_squares and 4 * draws.psus < sample.totals.staged_rows
    # A draw's own curvature matters less as rows grow, and costs more. Clusters always need it.
    wants_curvature = is_clustered or sample.totals.staged_rows <= _PSU_HESSIAN_ROWS
    workers = sample.workers
    with workers.showing("Fitting", 3 if refit == "linear" else 6):
        fit = fit_mean(sample, model, refit == "exact")
    with workers.showing("Drawing", 1 if refit == "linear" or model.family.is_least_squares else 5):
        if refit == "linear":
            solved, notes = one_step(sample, fit, draws, psu_hessians and wants_curvature)
        elif psu_hessians and is_shortcut:
            solved, notes = one_step(sample, fit, draws, True)
        else:
            solved, notes = refit_exactly(sample.rows, fit, draws), ()
    gamma = all_draws.extended(solved.gamma)
    farthest = (np.abs(gamma - gamma[0]) * model.basis.reach).max()
    is_straight = refit == "linear" and model.family.has_unitless_link and farthest < _STRAIGHT
    changed = list(sample.layout.changed)
    effects = Effects(model.family, model.basis.beta(gamma[:, None]), changed, is_straight)
    return effects, (*fit.notes, *notes, *_odd_draws(solved, model.family))


def _odd_draws(solved: Solved, family: Family) -> Notes:
    separated: Any = solved.drifting.any(axis=1) & (not family.has_identity_link)
    return tuple(
        Note(f"{flags[1:].sum():,} of {len(flags) - 1:,} draws {what}.", is_warning)
        for flags, is_warning, what in (
            (
                separated,
                False,
                "separated the outcome; they were kept, as their fitted values converge",
            ),
            (
                solved.lost,
                False,
                "could not identify a coefficient, which stayed at the sample's value",
            ),
            (solved.failed, True, "did not converge, and were kept where they stopped"),
        )
        if flags[1:].any()
    )
