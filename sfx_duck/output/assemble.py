"""Put an analysis's findings together with the record of how they were made."""

from __future__ import annotations

import datetime
import functools
import json
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.distribution import Distribution
from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.quantiles import SLACK, levels_for, tail_levels
from sfx_duck.columns import Column, level_name
from sfx_duck.fitting import Fitted
from sfx_duck.models.effect_sql import effect_sql
from sfx_duck.options import DEFAULT_GRID
from sfx_duck.output.contents import Contents
from sfx_duck.output.row_level import check_source, weight_columns
from sfx_duck.output.tables import TABLES

_SCORING_SHARE = 0.1


class Assembler:
    """Holds what is the same for all analyses of a fit."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.notes = list(fitted.notes)
        self._record = _fit_record(fitted)
        if self._record["effect_sql"] is None:
            self.notes.append(
                "effect_sql is NULL: a window function or a link of your own has no row-wise SQL."
            )
        self._coefficients = _coefficients(fitted)
        self.coefficients = TABLES["coefficients"].of(self._coefficients.rows["coefficients"])

    def contents(
        self, distribution: Distribution, findings: Findings, seconds: float, **settings: Any
    ) -> Contents:
        fitted = self._fitted
        shares = {
            population: {side: group[f"{side}_share"] for side in ("most", "least")}
            for population, group in findings.groups.items()
        }
        record = dict.fromkeys(TABLES["runs"].columns) | self._record | settings
        record |= {
            "group_shares": _json(shares),
            "notes": list(dict.fromkeys([*self.notes, *distribution.notes, *findings.notes])),
            "created_at": datetime.datetime.now(datetime.UTC).replace(tzinfo=None),
            "seconds": fitted.seconds + seconds,
        }
        sample = fitted.study.sample
        populations = [
            {"population": p.label, "predicate": p.sql, "rows": rows}
            | findings.groups.get(p.label, {})
            for p, rows in zip(sample.populations, sample.census.population_rows, strict=True)
        ]
        rows = findings.rows | {"populations": populations}
        return Contents(
            record=record,
            tables={name: TABLES[name].of(own) for name, own in rows.items()}
            | {"coefficients": self.coefficients},
            home=fitted.frame.engine.home,
            scoring=lambda: _scoring(distribution, settings.get("u", _SCORING_SHARE)),
            draws=lambda: _draws(findings.draws + self._coefficients.draws),
            weights=lambda: weight_columns(fitted),
            check_source=lambda: check_source(fitted),
        )

    def definitions(self, columns: list[Column]) -> str | None:
        return _json({column.name: _written(self._fitted, column) for column in columns})


def _json(mapping: Any) -> str | None:
    return json.dumps(dict(mapping), ensure_ascii=False, default=str) if mapping else None


def _written(fitted: Fitted, column: Column | None) -> str | None:
    return None if column is None else fitted.frame.written.get(column, column.name)


@functools.cache
def _versions() -> str | None:
    names = ("sfx-duck", "duckdb", "ibis-framework", "numpy", "scipy", "pyarrow")
    return _json({name: metadata.version(name) for name in names})


def _fit_record(fitted: Fitted) -> dict[str, Any]:
    options, request, study = fitted.options, fitted.request, fitted.study
    family, recipe = study.units.effects.family, study.sample.recipe
    resampling, engine = recipe.resampling, fitted.frame.engine
    as_given = ("taus", "seed", "alpha", "fay_rho", "threads")
    listed = {"by": request.by, "cluster": request.cluster, "strata": request.strata}
    listed["replicate_weights"] = request.replicates
    bootstrap = "rao_wu" if request.strata else options.bootstrap
    return {
        **{name: getattr(options, name) for name in as_given},
        **{name: [column.name for column in own] or None for name, own in listed.items()},
        **{
            n: _written(fitted, getattr(request, n))
            for n in ("weights", "offset", "exposure", "row_id")
        },
        "formula": fitted.formula,
        "outcome": fitted.design.outcome_label,
        "var": request.var.name,
        "var_sql": None if isinstance(options.var, str) else _written(fitted, request.var),
        "var_type": fitted.treatment.kind,
        "compare": fitted.treatment.compare and list(map(level_name, fitted.treatment.compare)),
        "method": "qr" if options.taus else family.name,
        "link": family.link_name,
        "subgroup": _json({name: _written(fitted, own) for name, own in request.subgroups.items()}),
        "draws": study.units.draws.count,
        "bootstrap": bootstrap if resampling else "replicates",
        "bias_correct": study.inference.bias_correct,
        "lonely_strata": options.lonely_strata if request.strata else None,
        "replicate_type": options.replicate_type if request.replicates else None,
        "refit": "linear" if study.is_linear else "exact",
        "read_options": _json(options.read_options),
        "resampling_unit": resampling.unit_name if resampling else "replicate",
        "resampling_units": resampling.units if resampling else len(request.replicates),
        "degrees_of_freedom": study.inference.degrees_of_freedom,
        "engine": engine.name,
        "source": engine.source.description,
        "rows_used": fitted.rows.used,
        "rows_dropped": fitted.rows.dropped,
        "dropped_by_column": _json(fitted.rows.by_column),
        "versions": _versions(),
        "effect_sql": effect_sql(
            study.units.effects, recipe.layout, study.sample.staged, bool(options.taus)
        ),
    }


def _coefficients(fitted: Fitted) -> Findings:
    findings, study = Findings(), fitted.study
    terms = study.sample.recipe.layout.names
    for at, tau in enumerate(fitted.options.taus or [None]):
        draws = study.units.effects.beta[:, at].copy()
        draws[:, fitted.aliased] = np.nan
        se = study.inference.summarise(draws).se
        findings.add("coefficients", term=terms, tau=tau, estimate=draws[0], se=se)
        findings.add_draws(draws, quantity="coefficient", variable=terms, u=tau)
    return findings


def _scoring(distribution: Distribution, u: float) -> pa.Table:
    study = distribution.study
    with study.sample.rows.workers.stage("Percentiles for scoring", 2):
        found = distribution.estimated_quantiles(
            np.append(tail_levels(u), levels_for(DEFAULT_GRID))
        )
        extremes = distribution.extremes()
    return TABLES["scoring"].of(
        [
            {
                "population": study.population(at).label,
                "predicate": study.population(at).sql,
                "percentiles": percentiles,
                "u": u,
                "least_threshold": least,
                "most_threshold": most,
                "tolerance": SLACK * np.abs(extremes[at]).max(),
            }
            for at, (least, most, *percentiles) in found.items()
        ]
    )


def _draws(quantities: list[tuple[dict[str, Any], Any]]) -> pa.Table:
    count = len(quantities[0][1])
    labels = TABLES["draws"].of([row for row, _ in quantities]).drop_columns(["draw", "estimate"])
    values = np.concatenate([own for _, own in quantities])
    return (
        labels.take(np.repeat(np.arange(len(quantities)), count))
        .append_column("draw", pa.array(np.tile(np.arange(count), len(quantities))))
        .append_column("estimate", pa.array(values, mask=np.isnan(values)))
    )
