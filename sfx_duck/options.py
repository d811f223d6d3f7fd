"""The arguments of `fit`, checked before any data is read."""

from __future__ import annotations

import itertools
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck import limits
from sfx_duck.errors import OptionError, suggestion

CHOICES = {
    "var_type": ("binary", "continuous", "categorical"),
    "bootstrap": ("nonpar", "weighted"),
    "lonely_strata": ("error", "certainty", "adjust", "merge"),
    "replicate_type": ("bootstrap", "sdr", "brr", "fay"),
    "refit": ("auto", "exact", "linear"),
    "interest": ("moment", "dist"),
    "contact": ("nearest", "window"),
}
DEFAULT_US = tuple(k / 10 for k in range(1, 10))
DEFAULT_TAUS = tuple(k / 100 for k in range(5, 96))
DEFAULT_GRID = tuple(k / 100 for k in range(1, 100))
_LONGEST_LIST = 100_000


@dataclass
class Options:
    var: Any
    var_type: str | None
    compare: Sequence[Any] | None
    method: Any
    taus: Any
    subgroup: Any
    by: Any
    weights: Any
    offset: Any
    exposure: Any
    draws: int
    seed: int
    bootstrap: str
    alpha: float
    bias_correct: bool
    cluster: Any
    strata: Any
    lonely_strata: str
    replicate_weights: Any
    replicate_type: str
    fay_rho: float | None
    refit: str
    row_id: str | None
    read_options: Mapping[str, Any] | None
    threads: Any
    progress: bool | None

    def __post_init__(self) -> None:
        self._check_model()
        self.draws = whole("draws", self.draws, 2, limits.DRAWS)
        self.seed = whole("seed", self.seed, 0, 2**63 - 1)
        self.alpha = share("alpha", self.alpha)
        if self.alpha > 0.5:
            raise OptionError(
                f"alpha is the chance of error, at most 0.5. For {100 * self.alpha:g}% "
                f"confidence, give {1 - self.alpha:g}."
            )
        self.threads = whole("threads", _cores() if self.threads is None else self.threads, 1, 1024)
        self.bias_correct = flag("bias_correct", self.bias_correct)
        self.progress = None if self.progress is None else flag("progress", self.progress)
        for name in ("by", "cluster", "strata"):
            setattr(self, name, as_list(getattr(self, name)))
        for name in ("bootstrap", "lonely_strata", "refit"):
            choice(name, getattr(self, name))
        if self.read_options is not None and not isinstance(self.read_options, Mapping):
            raise OptionError("read_options must be a dict, such as {'encoding': 'cp1252'}.")
        if self.strata and self.bootstrap == "weighted":
            raise OptionError(
                "strata are resampled by Rao and Wu's method, not with bootstrap='weighted'. "
                "Leave bootstrap out."
            )
        self._check_replicates()

    def _check_model(self) -> None:
        is_defined = isinstance(self.var, Mapping) and len(self.var) == 1
        if not isinstance(next(iter(self.var)) if is_defined else self.var, str):
            raise OptionError("var must be a column's name, or one {name: expression}.")
        if self.var_type is not None:
            choice("var_type", self.var_type)
        if self.compare is not None:
            is_unordered = isinstance(self.compare, set | frozenset)
            self.compare = as_list(self.compare)
            if len(self.compare) != 2 or is_unordered:
                raise OptionError("compare takes two values of var, in order: (low, high).")
            if self.var_type == "continuous":
                raise OptionError("compare asks for a discrete change. Leave var_type out.")
        if isinstance(self.method, str):
            self.method = self.method.lower()
        if isinstance(self.method, str) and self.method == "qr":
            taus = DEFAULT_TAUS if self.taus is None else self.taus
            self.taus = shares("taus", taus, limits.TAUS)
        elif self.taus is not None:
            raise OptionError("taus apply only to method='qr'. For the curve's points, give us.")

    def _check_replicates(self) -> None:
        if str(self.replicate_type).lower().startswith(("jack", "jk")):
            raise OptionError(
                "Jackknife replicates are inconsistent for quantiles, so they cannot give errors "
                "for sorted effects. Give the design itself with cluster= and strata=."
            )
        choice("replicate_type", self.replicate_type)
        if self.replicate_weights is None and self.replicate_type != "bootstrap":
            raise OptionError("replicate_type needs replicate_weights: the columns that hold them.")
        if self.replicate_weights is not None and (self.cluster or self.strata):
            raise OptionError(
                "replicate_weights already carry the design. Leave cluster and strata out."
            )
        if (self.replicate_type == "fay") != (self.fay_rho is not None):
            raise OptionError(
                "replicate_type='fay' and fay_rho go together. "
                "The survey's documentation gives rho, often 0.5."
            )
        if self.fay_rho is not None:
            is_zero = _is_number(self.fay_rho) and self.fay_rho == 0
            self.fay_rho = 0.0 if is_zero else share("fay_rho", self.fay_rho)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    # An Ibis expression claims to be iterable, and then refuses.
    is_single = isinstance(given, str | Mapping) or type(given).__module__.startswith("ibis.")
    if is_single or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [given]
    # Beyond every limit, so that an endless range is refused rather than stored.
    return list(itertools.islice(given, _LONGEST_LIST))


def choice(name: str, given: Any) -> str:
    if not isinstance(given, str) or given not in CHOICES[name]:
        raise OptionError(f"{name} cannot be {given!r}. {suggestion(str(given), CHOICES[name])}")
    return given


def flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def _is_number(given: Any) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool) and given == given


def whole(name: str, given: Any, low: int, high: int) -> int:
    if not (_is_number(given) and low <= given <= high and given == math.floor(given)):
        raise OptionError(f"{name} must be a whole number from {low} to {high:,}, not {given!r}.")
    return int(given)


def share(name: str, given: Any) -> float:
    if not (_is_number(given) and 0 < given < 1):
        raise OptionError(f"{name} must lie strictly between 0 and 1, not {given!r}.")
    return float(given)


def shares(name: str, given: Any, most: int) -> tuple[float, ...]:
    """Distinct probabilities, in order."""
    listed = as_list(given)
    if not 1 <= len(listed) <= most:
        raise OptionError(f"{name} takes 1 to {most:,} probabilities. Give a list of that size.")
    return tuple(sorted({share(name, item) for item in listed}))


def tail_share(given: Any) -> float:
    if not (_is_number(given) and 0 < given <= 0.5):
        raise OptionError(
            f"u is the share in each affected group: above 0 and at most 0.5, not {given!r}."
        )
    return float(given)
