"""`Fit`: one model and one set of draws, with a method for each analysis."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.analyses.study import FINE_GRID, STUDY
from sfx_duck.api.arguments import Expression, Probabilities, Regressor, Variables
from sfx_duck.api.fit_record import FitRecord
from sfx_duck.api.recording import run_analysis
from sfx_duck.api.study import run_study
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.engine.queries import Query
from sfx_duck.errors import StoreError
from sfx_duck.notes import warnings_first
from sfx_duck.options.shared import DECILES, PERCENTS
from sfx_duck.results.lazy_tables import Tables, in_memory
from sfx_duck.results.result import Result
from sfx_duck.sample.row_level import weight_columns

if TYPE_CHECKING:
    import ibis


class Fit:
    """Made by `sfx_duck.fit`. All its analyses share its model and draws, and none changes it."""

    def __init__(self, fitted: FittedData) -> None:
        self._fitted = fitted
        self._record = FitRecord.of(fitted)
        self.tables: Mapping[str, ibis.Table] = Tables(
            {"coefficients": in_memory(self._record.coefficients)}
        )

    def study(
        self,
        *,
        analyses: str | Sequence[str] | None = None,
        variables: Variables | None = None,
        us: Probabilities = FINE_GRID,
        bins: int = 5,
        u: float = 0.1,
        contact: Literal["nearest", "window"] = "window",
        groups: int = 5,
        splits: int | None = None,
        learner: Literal["boosting"] | Regressor | None = None,
        propensity: float | Expression | None = None,
    ) -> Result:
        """How large the effect is, whether it differs, for whom, and whether to target.

        It runs `spe`, `segments`, `ca`, `subpop` and `validate`, and gives one result with all
        their tables. What does not apply to the model is left out, with a note. The result prints
        as four short answers, which the table `answers` has too. Its `report` adds the evidence.

        analyses: Which of "segments", "ca", "subpop" and "validate" to run beside "spe". By
            default all.
        variables: Columns, expressions or {name: expression} that may say for whom the effect is
            large, in the model or not. By default the model's, apart from the outcome and var.
        us: The percentiles of the effect, from 0 to 1. By default 5%, 6%, ..., 95%.
        bins: How many ranges of equal weight a number is cut into.
        u: The share in each affected group.
        contact: "window" gives wider confidence sets than "nearest", which hold the whole true
            group more often.
        groups: The number of tiers in the held-out check.
        splits: Its random splits into halves. By default 100 on small data, down to 2 on large.
        learner: Ranks in place of the formula: "boosting", or a regressor with fit and predict.
        propensity: The chance of var's high value: a number, an expression, or a formula such as
            "~ a + b". By default a logit on the model's other columns.
        """
        return self._analyse(
            "study",
            analyses=analyses,
            variables=variables,
            us=us,
            bins=bins,
            u=u,
            contact=contact,
            groups=groups,
            splits=splits,
            learner=learner,
            propensity=propensity,
        )

    def spe(self, *, us: Probabilities = DECILES) -> Result:
        """The percentiles of the effect with their bands, and its average.

        The model gives each row its own effect of `var`. The table `spe` has their weighted
        percentiles, with a robust band for the whole curve. The table `ape` has their weighted
        mean, and `variation` says whether they differ by more than noise.

        us: The percentiles of the effect, from 0 to 1. By default the nine deciles.
        """
        return self._analyse("spe", us=us)

    def contrast(self, a: Any, b: Any, *, us: Probabilities = DECILES) -> Result:
        """Population a's curve and average minus population b's.

        Both curves come from one model and one set of draws, so their errors partly cancel. Judge
        a difference by the table `spe_contrast`, and not by whether two bands overlap.

        a: A population, by its label or, under `by`, its value.
        b: The population to subtract.
        us: The percentiles of the effect, from 0 to 1. By default the nine deciles.
        """
        return self._analyse("contrast", a=a, b=b, us=us)

    def segments(
        self,
        *,
        variables: Variables | None = None,
        bins: int = 5,
        propensity: float | Expression | None = None,
    ) -> Result:
        """The effect in each level or range of each variable.

        The table `segments` has the effect that each segment's outcomes show, beside the one that
        the model predicts, so a pattern that the formula lacks is seen. For a continuous `var`,
        `qr` or absorbed fixed effects it has only the model's.

        variables: Columns, expressions or {name: expression} to cut into segments, in the model
            or not. By default the model's columns, apart from the outcome and var.
        bins: How many ranges of equal weight a number is cut into. One with no more values than
            that has a segment for each.
        propensity: The chance of var's high value: a number, an expression, or a formula such as
            "~ a + b". By default a logit on the model's other columns.
        """
        return self._analyse("segments", variables=variables, bins=bins, propensity=propensity)

    def ca(
        self,
        *,
        variables: Variables | None = None,
        u: float = 0.1,
        interest: Literal["moment", "dist"] = "moment",
        grid: Probabilities | None = PERCENTS,
    ) -> Result:
        """How the most and the least affected differ.

        The most affected are the share `u` with the highest effects, and the least affected the
        share with the lowest. The table `ca_moments` compares their means, or `ca_dist` their
        distribution functions.

        variables: Columns, expressions or {name: expression} that describe the groups, in the
            model or not. By default the model's columns.
        u: The share in each affected group.
        interest: "moment" compares means, and "dist" distribution functions.
        grid: Under "dist", the percentiles of each variable to evaluate. By default 1% to 99%;
            None is every distinct value.
        """
        return self._analyse("ca", variables=variables, u=u, interest=interest, grid=grid)

    def subpop(
        self,
        *,
        u: float = 0.1,
        variables: Variables | None = None,
        contact: Literal["nearest", "window"] = "nearest",
    ) -> Result:
        """Each row's group, with confidence sets for the most and the least affected.

        The table `units` stays in the database, with each row's effect, its group, and whether it
        is in a confidence set: the estimated group, and every row that cannot be ruled out of it.
        The table `subpop_stats` summarises `variables` in the two groups.

        u: The share in each affected group.
        variables: Columns, expressions or {name: expression} that describe the groups, in the
            model or not. By default the model's columns.
        contact: "window" gives wider sets than "nearest", which hold the whole true group
            more often.
        """
        return self._analyse("subpop", u=u, variables=variables, contact=contact)

    def validate(
        self,
        *,
        groups: int = 5,
        splits: int | None = None,
        learner: Literal["boosting"] | Regressor | None = None,
        propensity: float | Expression | None = None,
    ) -> Result:
        """Whether the ranking holds on unseen outcomes, and what targeting would gain.

        The model is fitted on half of the data, and ranks the other half. The table
        `validation_groups` has the real effect in each tier of that ranking, `validation` tests
        it, and `targeting` has the gain from treating only the top. All are medians over random
        splits. `var` must take two values.

        groups: The number of tiers.
        splits: Random splits into halves. By default 100 on small data, down to 2 on large.
        learner: Ranks in place of the formula: "boosting", or a regressor with fit and predict.
        propensity: The chance of var's high value: a number, an expression, or a formula such as
            "~ a + b". By default a logit on the model's other columns.
        """
        return self._analyse(
            "validate", groups=groups, splits=splits, learner=learner, propensity=propensity
        )

    def _analyse(self, name: str, **given: Any) -> Result:
        if name == STUDY.name:
            return Result(*run_study(self._record, STUDY.checked(given)))
        analysis = ANALYSES[name]
        return Result(run_analysis(analysis, self._record, analysis.checked(given)))

    @property
    def notes(self) -> list[str]:
        """What a reader should know about this fit, with the warnings first."""
        return [note.text for note in warnings_first(self._record.notes)]

    @property
    def warnings(self) -> list[str]:
        """The notes that can change the reading of this fit."""
        return [note.text for note in warnings_first(self._record.notes) if note.is_warning]

    def weight_columns(self) -> ibis.Table:
        """An Ibis table of the rows used, with their weight in each draw: sfx_w1, sfx_w2, ..."""
        return self._weight_columns.to_ibis()

    @functools.cached_property
    def _weight_columns(self) -> Query:
        return weight_columns(self._fitted.sample, self._fitted.draws).multiplied_out()

    def __repr__(self) -> str:
        fitted = self._fitted
        return (
            f"<Fit of {fitted.formula!r}: the effect of {fitted.sample.var!r} in "
            f"{fitted.totals.rows:,} rows. "
            "Call study(), or one of spe(), segments(), ca(), subpop() and validate().>"
        )

    def __copy__(self) -> Fit:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise StoreError(
            "A Fit cannot be pickled, because it reads its data through a live connection. "
            "Pickle its results, such as fit.spe(), or store them with write and sfx.load."
        )
