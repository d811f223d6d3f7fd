"""The options of `validate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.option import Option


@dataclass(frozen=True)
class ValidateOptions:
    """The checked values of OPTIONS."""

    groups: int
    splits: int | None
    learner: Any  # None, "boosting", or an object with fit and predict
    propensity: Any  # None, a number, an expression or a formula


def _checked_learner(name: str, given: Any) -> Any:
    is_learner = hasattr(given, "fit") and hasattr(given, "predict")
    # A learner's class has both methods too, but only an instance can be fitted.
    if isinstance(given, type) or not (is_learner or given == "boosting"):
        raise OptionError(
            f"{name} must be 'boosting', or a regressor such as RandomForestRegressor(), "
            f"not {given!r:.80}."
        )
    return given


def _checked_propensity(name: str, given: Any) -> Any:
    if kinds.is_number(given):
        return kinds.checked_share(name, given)
    return given  # an expression or a formula is checked against the data later


OPTIONS = (
    Option("groups", default=5, kind=kinds.whole(2, 100), help="The number of tiers."),
    Option(
        "splits",
        default=None,
        kind=kinds.whole(1, 1000),
        help="Random splits into halves; by default 100 on small data, down to 2 on large.",
        recorded="Random splits into halves.",
    ),
    Option(
        "learner",
        default=None,
        kind=kinds.Kind("VARCHAR", "text", _checked_learner),
        help="Ranks in place of the formula: 'boosting', any regressor with fit and predict or, "
        "for an outcome of 0 and 1, a classifier.",
    ),
    Option(
        "propensity",
        default=None,
        kind=kinds.Kind("VARCHAR", "sql", _checked_propensity),
        help="The chance of var's high value: a number, an expression or a formula such as "
        "'~ a + b'. By default, a logit on the model's other columns.",
        recorded="The chance of var's high value.",
    ),
)
