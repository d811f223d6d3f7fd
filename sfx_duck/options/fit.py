"""The options of `fit`, which are checked before any data is read.

`SECTIONS` declares them for SQL and the command line, and `FitOptions` holds their checked values.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast, get_args

from sfx_duck import limits
from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.kinds import COLUMN, COLUMNS, EXPRESSION, SWITCH, Kind, choice
from sfx_duck.options.option import REQUIRED, Option, checked_values
from sfx_duck.options.words import checked_labels, checked_noun
from sfx_duck.readers.options import READ_OPTIONS

DEFAULT_TAUS = tuple(k / 100 for k in range(5, 96))
JACKKNIVES = ("jackknife", "jk1", "jk2")


VarType = Literal["binary", "continuous", "categorical"]
Controls = Literal["flexible"]
Scale = Literal["difference", "relative", "elasticity"]
Better = Literal["higher", "lower"]
Bootstrap = Literal["nonpar", "weighted"]
LonelyStrata = Literal["error", "certainty", "adjust", "merge"]
ReplicateType = Literal["bootstrap", "sdr", "brr", "fay", "jackknife", "jk1", "jk2"]
Refit = Literal["auto", "exact", "linear"]


class Unstated(str):
    """A default that equals a word, but can be told from that word given on purpose."""


# Replicates that do not look like a bootstrap are warned of only if their type was left unsaid.
ASSUMED_BOOTSTRAP = cast(ReplicateType, Unstated("bootstrap"))


def _checked_var(name: str, given: Any) -> Any:
    var_name = given
    if isinstance(given, Mapping) and len(given) == 1:
        (var_name,) = given
    if not isinstance(var_name, str):
        raise OptionError("var must be a column's name, or one {name: expression}.")
    return given


def _checked_compare(name: str, given: Any) -> list[tuple[Any, Any]]:
    """One pair or several, as a list of pairs."""
    members = kinds.as_list(given)
    has_pairs = any(map(_is_collection, members))
    pairs = members if has_pairs else [members]
    is_unordered = any(isinstance(part, set | frozenset) for part in (given, *members))
    pairs = [kinds.as_list(pair) for pair in pairs]
    if is_unordered or any(len(pair) != 2 for pair in pairs):
        raise OptionError(
            "compare takes two values of var, in order: (low, high). For several arms, give a "
            "list of such pairs: [(a, b), (a, c)]."
        )
    if len(pairs) > limits.COMPARISONS:
        raise OptionError(
            f"compare has {len(pairs):,} pairs; the limit is {limits.COMPARISONS}. Give fewer."
        )
    return [(low, high) for low, high in pairs]


def _is_collection(given: Any) -> bool:
    return given is not None and not any(member is given for member in kinds.as_list(given))


def _checked_method(name: str, given: Any) -> Any:
    return given.lower() if isinstance(given, str) else given


def _checked_alpha(name: str, given: Any) -> float:
    alpha = kinds.checked_share(name, given)
    if alpha > 0.5:
        raise OptionError(
            f"alpha is the chance of error, at most 0.5. For {100 * alpha:g}% "
            f"confidence, give {1 - alpha:g}."
        )
    return alpha


def _checked_scales(name: str, given: Any) -> list[float]:
    scales = kinds.as_list(given)
    are_valid = all(kinds.is_number(scale) and 0 <= scale < math.inf for scale in scales)
    if not are_valid or not any(scales):
        raise OptionError(f"{name} takes one positive number or a list, not {given!r:.80}.")
    return [float(scale) for scale in scales]


def _checked_imputations(name: str, given: Any) -> Any:
    if not (isinstance(given, str | Mapping) and given):
        raise OptionError(
            f"{name} takes the column that numbers the implicates, or {{name: columns}} for "
            f"values side by side, as in {{'math': 'PV[0-9]+MATH'}}; not {given!r:.80}."
        )
    return given


def _checked_fay_rho(name: str, given: Any) -> float:
    if kinds.is_number(given) and given == 0:
        return 0.0
    return kinds.checked_share(name, given)


def _checked_read_options(name: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise OptionError("read_options must be a dict, such as {'encoding': 'cp1252'}.")
    return given


# An option that can change a number, so that the analyses of one stored run must agree in it.
_fit_option = partial(Option, identifies_fit=True)

# By their heading in --help. A new one also goes into FitOptions and api/functions.py.
SECTIONS: dict[str, tuple[Option, ...]] = {
    "the model": (
        _fit_option(
            "var",
            REQUIRED,
            replace(COLUMN, check=_checked_var),
            "The variable whose effect is measured.",
        ),
        _fit_option(
            "var_type",
            None,
            choice(*get_args(VarType)),
            "How var moves; by default, inferred.",
            "binary, categorical or continuous.",
        ),
        _fit_option(
            "compare",
            None,
            Kind("VARCHAR[]", "pair", _checked_compare),
            "var moves from the first value to the second. Several pairs compare several arms; "
            "by default, each level of a factor is compared with the first.",
            "var moves from the first value to the second. With several arms, pair after pair.",
        ),
        _fit_option(
            "method",
            "ols",
            Kind("VARCHAR", "text", _checked_method),
            "ols, logit, probit, poisson, qr, or a statsmodels family such as 'gamma(log)'.",
            "The model, or a statsmodels family.",
        ),
        _fit_option(
            "taus",
            None,
            kinds.shares(limits.TAUS),
            "The quantiles under qr; by default 0.05, 0.06, ..., 0.95.",
            "The quantiles under qr.",
        ),
        _fit_option(
            "controls",
            None,
            choice(*get_args(Controls)),
            "Add splines and products of the other columns to the model's baseline.",
            "flexible, if splines and products of the other columns were added.",
            since=3,
        ),
        _fit_option(
            "scale",
            "difference",
            choice(*get_args(Scale)),
            "Whether a row's effect is a difference, or a share of the row's own baseline.",
            "What a row's effect is: difference, relative or elasticity.",
            since=3,
        ),
        _fit_option(
            "better",
            None,
            choice(*get_args(Better)),
            "Which outcome you want, for the best arm and for targeting.",
            "higher or lower, if the user said which outcome is better.",
            since=3,
        ),
    ),
    "whose effects": (
        _fit_option(
            "where",
            None,
            EXPRESSION,
            "Analyse only the rows for which this is true.",
            "The condition that chose the rows of the whole analysis.",
            since=3,
        ),
        _fit_option(
            "subgroup",
            None,
            Kind("VARCHAR", "predicates"),
            "Summarise the effects of rows for which this is true. The model uses all rows.",
            "Each subgroup's label and predicate, as a JSON object.",
        ),
        _fit_option("by", None, COLUMNS, "Columns with one population per value."),
    ),
    "weights and offsets": (
        _fit_option("weights", None, EXPRESSION, "The sampling weights."),
        _fit_option("offset", None, EXPRESSION, "Added to the linear predictor."),
        _fit_option("exposure", None, EXPRESSION, "Its log is added to the linear predictor."),
    ),
    "inference": (
        _fit_option(
            "draws",
            500,
            kinds.whole(2, limits.DRAWS),
            "The number of bootstrap draws.",
            "Draws, or replicate weights.",
        ),
        _fit_option("seed", 1, kinds.whole(0, 2**63 - 1), "Fixes the draws."),
        _fit_option(
            "bootstrap",
            "nonpar",
            choice(*get_args(Bootstrap)),
            "Whether draws resample with replacement, or give exponential weights.",
            "nonpar, weighted, rao_wu or replicates.",
        ),
        _fit_option(
            "alpha",
            0.1,
            Kind("DOUBLE", "number", _checked_alpha),
            "Intervals and bands have confidence 1 - alpha.",
        ),
        _fit_option("bias_correct", True, SWITCH, "Whether estimates are bias corrected."),
    ),
    "survey design": (
        _fit_option("cluster", None, COLUMNS, "Columns that name a cluster."),
        _fit_option("strata", None, COLUMNS, "Columns that name a stratum."),
        _fit_option(
            "lonely_strata",
            "error",
            choice(*get_args(LonelyStrata)),
            "The remedy for a stratum of one cluster.",
        ),
        _fit_option(
            "replicate_weights",
            None,
            Kind("VARCHAR[]", "columns or pattern"),
            "Columns to use as draws, or one regular expression that matches their names.",
            "Columns used as draws.",
        ),
        _fit_option(
            "replicate_type",
            ASSUMED_BOOTSTRAP,
            choice(*get_args(ReplicateType)),
            "How the publisher made them.",
        ),
        _fit_option(
            "fay_rho", None, Kind("DOUBLE", "number", _checked_fay_rho), "Fay's coefficient."
        ),
        _fit_option(
            "replicate_scale",
            None,
            Kind("DOUBLE[]", "numbers", _checked_scales),
            "Under jackknife, what multiplies each squared deviation: one number, or one each.",
            since=2,
        ),
        _fit_option(
            "imputations",
            None,
            Kind("VARCHAR", "implicates", _checked_imputations),
            "The column that numbers the implicates, or {name: columns or a pattern} for "
            "plausible values side by side.",
            "The column that numbers the implicates, or each name's columns as a JSON object.",
            since=2,
        ),
    ),
    "your own words": (
        Option(
            "labels",
            None,
            Kind("VARCHAR", "labels", checked_labels),
            "Words that summaries, charts and the report show in place of column names.",
            "The words shown in place of column names, as a JSON object.",
            since=3,
        ),
        Option(
            "noun",
            None,
            Kind("VARCHAR", "text", checked_noun),
            "What the rows are, in the plural, such as firms. By default, people.",
            "What the rows are, in the plural.",
            since=3,
        ),
    ),
    "input and work": (
        _fit_option(
            "refit",
            "auto",
            choice(*get_args(Refit)),
            "Whether each draw is refitted exactly or by one Newton step; auto goes by size.",
            "exact or linear: the one that was used.",
        ),
        _fit_option(
            "row_id",
            None,
            COLUMN,
            "A key column, which makes the draws independent of row order and engine.",
            "The key that fixes each row's draws.",
        ),
        Option(
            "read_options",
            None,
            Kind("VARCHAR", "settings", _checked_read_options),
            f"How to read a file that is ambiguous: {', '.join(READ_OPTIONS)}.",
            "How the file was read, as a JSON object.",
        ),
        Option(
            "threads",
            None,
            kinds.whole(1, 1024),
            "By default, all cores.",
            "Threads used; results do not depend on them.",
        ),
        Option(
            "progress",
            None,
            replace(SWITCH, stored=None),
            "Whether to show a bar; by default, on a terminal or in a notebook.",
        ),
    ),
}
FIT_OPTIONS = tuple(option for section in SECTIONS.values() for option in section)


@dataclass(frozen=True)
class FitOptions:
    """The options of `fit`, checked."""

    var: str | Mapping[str, Any]
    var_type: VarType | None
    compare: list[tuple[Any, Any]] | None
    method: Any
    taus: tuple[float, ...] | None
    controls: Controls | None
    scale: Scale
    better: Better | None
    where: Any
    subgroup: Any
    by: list[Any] | None
    weights: Any
    offset: Any
    exposure: Any
    draws: int
    seed: int
    bootstrap: Bootstrap
    alpha: float
    bias_correct: bool
    cluster: list[Any] | None
    strata: list[Any] | None
    lonely_strata: LonelyStrata
    replicate_weights: str | Sequence[str] | None
    replicate_type: ReplicateType
    fay_rho: float | None
    replicate_scale: list[float] | None
    imputations: str | Mapping[str, Any] | None
    labels: Mapping[str, str] | None
    noun: str | None
    refit: str  # a `Refit`
    row_id: str | None
    read_options: Mapping[str, Any] | None
    threads: int
    progress: bool | None


def checked_fit_options(given: Mapping[str, Any]) -> FitOptions:
    """Each option checked alone and against the others, with the defaults that depend on them."""
    options = FitOptions(**checked_values(FIT_OPTIONS, {**given, **_implied_defaults(given)}))
    if options.compare and options.var_type == "continuous":
        raise OptionError("compare asks for a discrete change. Leave var_type out.")
    _check_design(options)
    return options


def _implied_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """The values that follow from the machine, or from the method being quantile regression."""
    implied: dict[str, Any] = {}
    if given["threads"] is None:
        implied["threads"] = _usable_cores()

    is_quantile_regression = isinstance(given["method"], str) and given["method"].lower() == "qr"
    if not is_quantile_regression:
        if given["taus"] is not None:
            raise OptionError("taus apply only to method='qr'. For the curve's points, give us.")
        return implied

    if given["taus"] is None:
        implied["taus"] = DEFAULT_TAUS
    if given["replicate_type"] in JACKKNIVES:
        if given["refit"] == "exact":
            raise OptionError(
                "A jackknife of exact quantile fits is inconsistent. Leave refit out."
            )
        if given["refit"] == "auto":
            implied["refit"] = "linear"
    return implied


def _check_design(options: FitOptions) -> None:
    if options.strata and options.bootstrap == "weighted":
        raise OptionError(
            "strata are resampled by Rao and Wu's method, not with bootstrap='weighted'. "
            "Leave bootstrap out."
        )
    if options.replicate_weights is None and options.replicate_type != "bootstrap":
        raise OptionError("replicate_type needs replicate_weights: the columns that hold them.")
    if options.replicate_weights is not None and (options.cluster or options.strata):
        raise OptionError(
            "replicate_weights already carry the design. Leave cluster and strata out."
        )
    if (options.replicate_type == "jackknife") != (options.replicate_scale is not None):
        raise OptionError(
            "replicate_type='jackknife' and replicate_scale go together. The survey's "
            "documentation gives the scale; 'jk1' implies (R - 1) / R, and 'jk2' implies 1."
        )
    if (options.replicate_type == "fay") != (options.fay_rho is not None):
        raise OptionError(
            "replicate_type='fay' and fay_rho go together. "
            "The survey's documentation gives rho, often 0.5."
        )


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # not on Windows or macOS
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
