"""The curve of sorted effects, the average effect, and differences between two populations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.analyses.distribution import Distribution
from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.inference import Estimates, Inference, statistics
from sfx_duck.analyses.quantiles import SLACK, levels_for
from sfx_duck.arrays import Array

_VARY = "To let effects vary, interact var with other columns, as in 'y ~ d * (a + b)'."


def sorted_effects(distribution: Distribution, us: Sequence[float]) -> Findings:
    study, findings = distribution.study, Findings()
    inference = study.inference
    curves, means = distribution.quantiles(levels_for(us)), distribution.means()
    for at, draws in curves.items():
        label, size = study.population(at).label, np.nanmax(np.abs(draws[0]))
        curve = inference.summarise(draws, size)
        bands = _bands(replace(curve, centre=np.sort(curve.centre)), inference)
        edges = {name: np.sort(edge) for name, edge in bands.items()}
        findings.add("spe", population=label, u=us, se=curve.se, **edges)
        average = inference.summarise(means[at][:, None])
        reach = inference.critical(average.z) * average.se
        findings.add(
            "ape",
            population=label,
            estimate=average.centre,
            se=average.se,
            lower=average.centre - reach,
            upper=average.centre + reach,
        )
        findings.add_draws(draws, population=label, quantity="spe", u=us)
        findings.add_draws(means[at][:, None], population=label, quantity="ape")
        if len(us) > 1 and len(curves) == 1 and np.nanmax(np.ptp(draws, axis=1)) <= SLACK * size:
            findings.notes.append(f"No draw lets the effect differ at these percentiles. {_VARY}")
        if lost := int(np.isnan(means[at]).sum()):
            findings.notes.append(
                f"{lost:,} of {len(draws) - 1:,} draws gave population {label!r} no weight, "
                "and were left out for it."
            )
    return findings


def contrast(distribution: Distribution, first: int, second: int, us: Sequence[float]) -> Findings:
    study, findings = distribution.study, Findings()
    inference = study.inference
    a, b = study.population(first).label, study.population(second).label
    curves, means = distribution.quantiles(levels_for(us)), distribution.means()
    size = max(np.abs(curves[at][0]).max() for at in (first, second))
    for quantity, u, draws in (
        ("spe", us, curves[first] - curves[second]),
        ("ape", None, (means[first] - means[second])[:, None]),
    ):
        draws[np.abs(draws) <= SLACK * size] = 0
        gap = inference.summarise(draws, size)
        tested = statistics(gap)
        bands = _bands(gap, inference)
        if quantity == "ape":
            bands |= {f"pointwise_{end}": bands[f"uniform_{end}"] for end in ("lower", "upper")}
        findings.add(
            "spe_contrast",
            population=a,
            minus_population=b,
            quantity=quantity,
            u=u,
            se=gap.se,
            **bands,
            p_pointwise=pointwise_p_values(gap, inference),
            p_joint=inference.p_values(gap.z, np.fmax.reduce(tested, keepdims=True))[0],
        )
        findings.add_draws(draws, population=a, quantity=f"{quantity}_contrast", u=u)
        if quantity == "spe" and not draws.any():
            findings.notes.append(f"The model gives both populations the same effects. {_VARY}")
    return findings


def pointwise_p_values(estimates: Estimates, inference: Inference) -> Array:
    tested = statistics(estimates)
    return np.concatenate(
        [inference.p_values(estimates.z[:, [at]], tested[[at]]) for at in range(len(tested))]
    )


def _bands(curve: Estimates, inference: Inference) -> dict[str, Array]:
    near, wide = inference.pointwise * curve.se, inference.critical(curve.z) * curve.se
    return {
        "estimate": curve.centre,
        "pointwise_lower": curve.centre - near,
        "pointwise_upper": curve.centre + near,
        "uniform_lower": curve.centre - wide,
        "uniform_upper": curve.centre + wide,
    }
