"""The options of `fit`, checked before any data is read."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sfx_duck import limits
from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.kinds import COLUMN, COLUMNS, EXPRESSION, SWITCH, Kind, choice
from sfx_duck.options.option import REQUIRED, Option, checked_values
from sfx_duck.readers.options import READ_OPTIONS

DEFAULT_TAUS = tuple(k / 100 for k in range(5, 96))
JACKKNIVES = ("jackknife", "jk1", "jk2")


class Unstated(str):
    """A default, told from the same word given on purpose."""


ASSUMED_BOOTSTRAP = Unstated("bootstrap")


def _var(name: str, given: Any) -> Any:
    is_defined = isinstance(given, Mapping) and len(given) == 1
    if not isinstance(next(iter(given)) if is_defined else given, str):
        raise OptionError("var must be a column's name, or one {name: expression}.")
    return given


def _compare(name: str, given: Any) -> list[Any]:
    pair = kinds.as_list(given)
    if len(pair) != 2 or isinstance(given, set | frozenset):
        raise OptionError("compare takes two values of var, in order: (low, high).")
    return pair


def _method(name: str, given: Any) -> Any:
    return given.lower() if isinstance(given, str) else given


def _alpha(name: str, given: Any) -> float:
    alpha = kinds.checked_share(name, given)
    if alpha > 0.5:
        raise OptionError(
            f"alpha is the chance of error, at most 0.5. For {100 * alpha:g}% "
            f"confidence, give {1 - alpha:g}."
        )
    return alpha


def _scales(name: str, given: Any) -> list[float]:
    listed = kinds.as_list(given)
    if not (all(kinds.is_number(own) and 0 <= own < math.inf for own in listed) and any(listed)):
        raise OptionError(f"{name} takes one positive number or a list, not {given!r:.80}.")
    return [float(own) for own in listed]


def _imputations(name: str, given: Any) -> Any:
    if not (isinstance(given, str | Mapping) and given):
        raise OptionError(
            f"{name} takes the column that numbers the implicates, or {{name: columns}} for "
            f"values side by side, as in {{'math': 'PV[0-9]+MATH'}}; not {given!r:.80}."
        )
    return given


def _fay_rho(name: str, given: Any) -> float:
    return 0.0 if kinds.is_number(given) and given == 0 else kinds.checked_share(name, given)


def _read_options(name: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise OptionError("read_options must be a dict, such as {'encoding': 'cp1252'}.")
    return given


_identifying = partial(Option, identifies_fit=True)

# By their heading in --help. A new one also goes into the signature of `api.fit`.
SECTIONS: dict[str, tuple[Option, ...]] = {
    "the model": (
        _identifying(
            "var",
            REQUIRED,
            replace(COLUMN, check=_var),
            "The variable whose effect is measured.",
        ),
        _identifying(
            "var_type",
            None,
            choice("binary", "continuous", "categorical"),
            "How var moves; by default, inferred.",
            "binary, categorical or continuous.",
        ),
        _identifying(
            "compare",
            None,
            Kind("VARCHAR[]", "pair", _compare),
            "var moves from the first value to the second.",
        ),
        _identifying(
            "method",
            "ols",
            Kind("VARCHAR", "text", _method),
            "ols, logit, probit, poisson, qr, or a statsmodels family such as 'gamma(log)'.",
            "The model, or a statsmodels family.",
        ),
        _identifying(
            "taus",
            None,
            kinds.shares(limits.TAUS),
            "The quantiles under qr; by default 0.05, 0.06, ..., 0.95.",
            "The quantiles under qr.",
        ),
    ),
    "whose effects": (
        _identifying(
            "subgroup",
            None,
            Kind("VARCHAR", "predicates"),
            "Summarise the effects of rows for which this is true. The model uses all rows.",
            "Each subgroup's label and predicate, as a JSON object.",
        ),
        _identifying("by", None, COLUMNS, "Columns with one population per value."),
    ),
    "weights and offsets": (
        _identifying("weights", None, EXPRESSION, "The sampling weights."),
        _identifying("offset", None, EXPRESSION, "Added to the linear predictor."),
        _identifying("exposure", None, EXPRESSION, "Its log is added to the linear predictor."),
    ),
    "inference": (
        _identifying(
            "draws",
            500,
            kinds.whole(2, limits.DRAWS),
            "The number of bootstrap draws.",
            "Draws, or replicate weights.",
        ),
        _identifying("seed", 1, kinds.whole(0, 2**63 - 1), "Fixes the draws."),
        _identifying(
            "bootstrap",
            "nonpar",
            choice("nonpar", "weighted"),
            "Whether draws resample with replacement, or give exponential weights.",
            "nonpar, weighted, rao_wu or replicates.",
        ),
        _identifying(
            "alpha",
            0.1,
            Kind("DOUBLE", "number", _alpha),
            "Intervals and bands have confidence 1 - alpha.",
        ),
        _identifying("bias_correct", True, SWITCH, "Whether estimates are bias corrected."),
    ),
    "survey design": (
        _identifying("cluster", None, COLUMNS, "Columns that name a cluster."),
        _identifying("strata", None, COLUMNS, "Columns that name a stratum."),
        _identifying(
            "lonely_strata",
            "error",
            choice("error", "certainty", "adjust", "merge"),
            "The remedy for a stratum of one cluster.",
        ),
        _identifying(
            "replicate_weights",
            None,
            Kind("VARCHAR[]", "columns or pattern"),
            "Columns to use as draws, or one regular expression that matches their names.",
            "Columns used as draws.",
        ),
        _identifying(
            "replicate_type",
            ASSUMED_BOOTSTRAP,
            choice("bootstrap", "sdr", "brr", "fay", *JACKKNIVES),
            "How the publisher made them.",
        ),
        _identifying("fay_rho", None, Kind("DOUBLE", "number", _fay_rho), "Fay's coefficient."),
        _identifying(
            "replicate_scale",
            None,
            Kind("DOUBLE[]", "numbers", _scales),
            "Under jackknife, what multiplies each squared deviation: one number, or one each.",
            since=2,
        ),
        _identifying(
            "imputations",
            None,
            Kind("VARCHAR", "implicates", _imputations),
            "The column that numbers the implicates, or {name: columns or a pattern} for "
            "plausible values side by side.",
            "The column that numbers the implicates, or each name's columns as a JSON object.",
            since=2,
        ),
    ),
    "input and work": (
        _identifying(
            "refit",
            "auto",
            choice("auto", "exact", "linear"),
            "Whether each draw is refitted exactly or by one Newton step; auto goes by size.",
            "exact or linear: the one that was used.",
        ),
        _identifying(
            "row_id",
            None,
            COLUMN,
            "A key column, which makes the draws independent of row order and engine.",
            "The key that fixes each row's draws.",
        ),
        Option(
            "read_options",
            None,
            Kind("VARCHAR", "settings", _read_options),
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
    var_type: str | None
    compare: list[Any] | None
    method: Any
    taus: tuple[float, ...] | None
    subgroup: Any
    by: list[Any] | None
    weights: Any
    offset: Any
    exposure: Any
    draws: int
    seed: int
    bootstrap: str
    alpha: float
    bias_correct: bool
    cluster: list[Any] | None
    strata: list[Any] | None
    lonely_strata: str
    replicate_weights: str | Sequence[str] | None
    replicate_type: str
    fay_rho: float | None
    replicate_scale: list[float] | None
    imputations: str | Mapping[str, Any] | None
    refit: str
    row_id: str | None
    read_options: Mapping[str, Any] | None
    threads: int
    progress: bool | None


def checked_fit_options(given: Mapping[str, Any]) -> FitOptions:
    """Each option checked alone and against the others, with the defaults that depend on them."""
    implied: dict[str, Any] = {} if given["threads"] is not None else {"threads": _cores()}
    is_qr = isinstance(given["method"], str) and given["method"].lower() == "qr"
    if is_qr and given["taus"] is None:
        implied["taus"] = DEFAULT_TAUS
    if not is_qr and given["taus"] is not None:
        raise OptionError("taus apply only to method='qr'. For the curve's points, give us.")
    if is_qr and given["replicate_type"] in JACKKNIVES:
        if given["refit"] == "exact":
            raise OptionError(
                "A jackknife of exact quantile fits is inconsistent. Leave refit out."
            )
        implied["refit"] = "linear" if given["refit"] == "auto" else given["refit"]
    options = FitOptions(**checked_values(FIT_OPTIONS, {**given, **implied}))
    if options.compare and options.var_type == "continuous":
        raise OptionError("compare asks for a discrete change. Leave var_type out.")
    _check_design(options)
    return options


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


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
