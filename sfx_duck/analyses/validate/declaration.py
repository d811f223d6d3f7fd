"""The held-out check: does the ranking hold up, and would targeting pay?"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.validate.chart import tiers_spec
from sfx_duck.analyses.validate.options import ValidateOptions
from sfx_duck.analyses.validate.report import targeting_section
from sfx_duck.analyses.validate.words import validation_blocks, verdicts
from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.tables.definitions import POPULATION, SE, Table, numbers, texts

if TYPE_CHECKING:
    pass

_GUIDE = """
The model is fitted on half of the data, and ranks the other half. The table `validation_groups`
has the real effect in each tier of that ranking, `validation` tests it, and `targeting` has the
gain from treating only the top. All are medians over random splits. `var` must take two values.

    sfx.validate("y ~ d * (age + region)", "trial.parquet", var="d", propensity=0.5)
"""


def _learner(name: str, given: Any) -> Any:
    is_regressor = hasattr(given, "fit") and hasattr(given, "predict")
    if isinstance(given, type) or not (is_regressor or given == "boosting"):
        raise OptionError(
            f"{name} must be 'boosting', or a regressor such as RandomForestRegressor(), "
            f"not {given!r:.80}."
        )
    return given


def _propensity(name: str, given: Any) -> Any:
    return kinds.checked_share(name, given) if kinds.is_number(given) else given


_OPTIONS = (
    Option("groups", 5, kinds.whole(2, 100), "The number of tiers."),
    Option(
        "splits",
        None,
        kinds.whole(1, 1000),
        "Random splits into halves; by default 100 on small data, down to 2 on large.",
        "Random splits into halves.",
    ),
    Option(
        "learner",
        None,
        kinds.Kind("VARCHAR", "text", _learner),
        "Ranks in place of the formula: 'boosting', or any regressor with fit and predict.",
    ),
    Option(
        "propensity",
        None,
        kinds.Kind("VARCHAR", "sql", _propensity),
        "The chance of var's high value: a number, an expression or a formula such as '~ a + b'. "
        "By default, a logit on the model's other columns.",
        "The chance of var's high value.",
    ),
)
_INTERVAL = SE | numbers(lower="Lower end of the interval.", upper="Upper end of the interval.")
_TABLES = {
    "validation": Table(
        "Whether the ranking holds on outcomes that the model has not seen.",
        POPULATION
        | texts(
            quantity="'slope' of real on predicted effects, or 'top_minus_bottom' of the tiers."
        )
        | numbers(estimate="A slope of 0 means that the ranking is noise, and 1 that it is right.")
        | _INTERVAL
        | numbers(p_value="One-sided: tests that the quantity is not above zero."),
    ),
    "validation_groups": Table(
        "The real effect in each tier of the held-out ranking.",
        POPULATION
        | {"tier": ("BIGINT", "From 1, which has the lowest predicted effects.")}
        | numbers(predicted="The tier's mean predicted effect.", estimate="Its real effect.")
        | _INTERVAL,
    ),
    "targeting": Table(
        "What treating only the top of the ranking would gain.",
        POPULATION
        | numbers(
            share="The share that is treated, from the highest predicted effect down.",
            gain="The real effect in that share, minus the average effect.",
        )
        | _INTERVAL,
    ),
}


ANALYSIS = Analysis(
    name="validate",
    purpose="Whether the ranking holds on unseen outcomes, and what targeting would gain.",
    guide=_GUIDE,
    options=_OPTIONS,
    options_type=ValidateOptions,
    tables=_TABLES,
    macros={
        "sfx_validate": ("validation",),
        "sfx_validation_groups": ("validation_groups",),
        "sfx_targeting": ("targeting",),
    },
    statistics="sfx_duck.analyses.validate.statistics",
    title="The held-out check of {}",
    summary=validation_blocks,
    chart=tiers_spec,
    default_charts=lambda _: {name: ChartOptions((name,)) for name in ("tiers", "gain")},
    headline=lambda findings: next(iter(verdicts(findings).values())),
    section=targeting_section,
    passes=10,
    recorded={"rows_trimmed": ("BIGINT", "Rows left out of the check for an extreme propensity.")},
)
