"""One model and one set of draws, shared by any number of analyses."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sfx_duck import limits
from sfx_duck.analyses.binned_distribution import BinnedDistribution
from sfx_duck.analyses.confidence_sets import keep_flags
from sfx_duck.analyses.distribution import Distribution, ExactDistribution
from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.group_cdfs import distributions
from sfx_duck.analyses.group_means import moments
from sfx_duck.analyses.group_statistics import group_statistics
from sfx_duck.analyses.groups import Groups
from sfx_duck.analyses.sorted_effects import contrast, sorted_effects
from sfx_duck.columns import Column, level_name
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.fitting import Fitted
from sfx_duck.options import DEFAULT_GRID, DEFAULT_US, choice, shares, tail_share
from sfx_duck.output.assemble import Assembler
from sfx_duck.output.contents import Contents
from sfx_duck.output.result import Result, Tables, in_memory
from sfx_duck.output.row_level import unit_counts, units_query, weight_columns
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import (
    Variable,
    is_text,
    note_missing,
    stage_variables,
    variable_columns,
)


class Fit:
    """Made by `sfx_duck.fit`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._assembler = Assembler(fitted)
        self._began = 0.0
        self._known_distribution: Distribution | None = None
        self._known_groups: dict[float, Groups] = {}
        self._multipliers: str | None = None
        self.tables: Mapping[str, Any] = Tables(
            {"coefficients": in_memory(self._assembler.coefficients)}
        )

    @property
    def notes(self) -> list[str]:
        return list(self._assembler.notes)

    def __repr__(self) -> str:
        fitted = self._fitted
        return (
            f"<Fit of {fitted.formula!r}: the effect of {fitted.request.var.name!r} in "
            f"{fitted.rows.used:,} rows. Call spe(), ca() or subpop().>"
        )

    def spe(self, *, us: Sequence[float] = DEFAULT_US) -> Result:
        """The effect at each percentile in `us`, with bands, and the average effect."""
        us = shares("us", us, limits.PERCENTILES)
        with self._working("Sorting effects", 2):
            findings = sorted_effects(self._distribution, us)
            return Result(self._contents(findings, analysis="spe", us=us))

    def contrast(self, a: Any, b: Any, *, us: Sequence[float] = DEFAULT_US) -> Result:
        """Population `a`'s curve and average minus population `b`'s, by their labels."""
        us = shares("us", us, limits.PERCENTILES)
        first, second = self._population(a), self._population(b)
        if first == second:
            raise OptionError(f"contrast needs two different populations, not {a!r} twice.")
        labels = [self._fitted.study.population(at).label for at in (first, second)]
        with self._working("Contrasting", 2):
            findings = contrast(self._distribution, first, second, us)
            return Result(self._contents(findings, analysis="contrast", us=us, contrast=labels))

    def ca(
        self,
        *,
        variables: Any = None,
        u: float = 0.1,
        interest: str = "moment",
        grid: Sequence[float] | None = DEFAULT_GRID,
    ) -> Result:
        """Describe the share `u` with the largest effects and the share with the smallest.

        `variables` holds names or `{name: expression}`, and defaults to the model's columns.
        `interest` is "moment" for means or "dist" for CDFs, at the percentiles in `grid` or,
        if that is None, at every distinct value.
        """
        u, is_dist = tail_share(u), choice("interest", interest) == "dist"
        grid = shares("grid", grid, limits.GRID_POINTS) if is_dist and grid is not None else None
        with self._working("Classifying", 4):
            notes: list[str] = []
            columns = self._columns(variables, notes, numbers_only=is_dist)
            groups = self._groups(u)
            sample, staged = self._staged(columns, notes, numeric=is_dist)
            found = (
                distributions(groups, sample, staged, grid)
                if is_dist
                else moments(groups, sample, staged)
            )
            found.rows.setdefault("ca_dist" if is_dist else "ca_moments", [])
            found.notes[:0] = notes + groups.notes
            defined = self._assembler.definitions(columns)
            return Result(
                self._contents(
                    found, analysis="ca", u=u, variables=defined, interest=interest, grid=grid
                )
            )

    def subpop(self, *, u: float = 0.1, variables: Any = None, contact: str = "nearest") -> Result:
        """Each row's group, and confidence sets for the most and the least affected.

        `contact="window"` gives wider sets, which hold the whole true group more often.
        """
        u, contact, fitted = tail_share(u), choice("contact", contact), self._fitted
        with self._working("Finding the confidence sets", 7):
            notes: list[str] = []
            columns = self._columns(variables, notes, numbers_only=False)
            groups = self._groups(u)
            sample, staged = self._staged(columns, notes, numeric=True)
            found = group_statistics(groups, sample, staged)
            flags = keep_flags(
                groups, fitted.study.sample.having(fitted.design.staged, each_row=True), contact
            )
            for label, counts in unit_counts(fitted, flags).items():
                found.groups[label] |= counts
            found.notes[:0] = notes + groups.notes
            defined = self._assembler.definitions(columns)
            contents = self._contents(
                found, analysis="subpop", u=u, variables=defined, contact=contact
            )
            return Result(
                replace(
                    contents,
                    units=units_query(fitted, flags),
                    wide_units=lambda: units_query(fitted, flags, wide=True),
                )
            )

    def weight_columns(self) -> Any:
        """An Ibis table of the rows used, with their weight in each draw: sfx_w1, sfx_w2, ..."""
        parts, engine = weight_columns(self._fitted), self._fitted.frame.engine
        if parts.multipliers is None:
            return parts.rows.to_ibis()
        self._multipliers = self._multipliers or engine.upload(parts.multipliers)
        return engine.table(parts.joined(f"({parts.rows.sql})", self._multipliers))

    @contextmanager
    def _working(self, label: str, passes: int) -> Iterator[None]:
        engine = self._fitted.frame.engine
        self._began = time.perf_counter()
        with engine.tidy_on_failure(), engine.workers.stage(label, passes):
            yield

    @property
    def _distribution(self) -> Distribution:
        if self._known_distribution is None:
            study = self._fitted.study
            self._known_distribution = (
                BinnedDistribution if study.is_linear else ExactDistribution
            )(study)
        return self._known_distribution

    def _groups(self, u: float) -> Groups:
        if u not in self._known_groups:
            self._known_groups[u] = Groups(self._distribution, u, self._fitted.request.var.name)
        return self._known_groups[u]

    def _columns(self, variables: Any, notes: list[str], numbers_only: bool) -> list[Column]:
        columns = variable_columns(self._fitted.frame, self._fitted.design, variables)
        text = [column.name for column in columns if numbers_only and is_text(column)]
        if text and (variables is not None or len(text) == len(columns)):
            raise OptionError(
                f"interest='dist' needs numbers, but {listing(text)} is text. "
                "Use interest='moment' for the shares of its levels."
            )
        if text:
            notes.append(f"Text has no distribution function, so {listing(text)} is left out.")
        return [column for column in columns if column.name not in text]

    def _staged(
        self, columns: list[Column], notes: list[str], numeric: bool
    ) -> tuple[Sample, list[Variable]]:
        fitted = self._fitted
        variables, staged = stage_variables(fitted.frame, fitted.design, columns, numeric, notes)
        sample = fitted.study.sample.having(staged)
        note_missing(variables, sample, notes)
        return sample, variables

    def _population(self, label: Any) -> int:
        """By its label, or under `by` by its value alone."""
        study = self._fitted.study
        labels = [population.label for population in study.sample.populations]
        name = level_name(label)
        ending = " IS NULL" if label is None else f"={name}"
        found = (
            [labels.index(name)]
            if name in labels
            else [at for at, own in enumerate(labels) if own.endswith(ending)]
        )
        if len(found) != 1:
            advice = (
                suggestion(name, labels)
                if len(labels) > 1
                else "Give fit several with subgroup={label: predicate} or by=."
            )
            raise OptionError(f"There is no one population {label!r}. {advice}")
        if found[0] not in study.summarised:
            raise OptionError(f"Population {label!r} is too small to summarise. Choose another.")
        return found[0]

    def _contents(self, findings: Findings, **settings: Any) -> Contents:
        seconds = time.perf_counter() - self._began
        return self._assembler.contents(self._distribution, findings, seconds, **settings)
