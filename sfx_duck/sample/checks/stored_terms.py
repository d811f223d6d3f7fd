"""Columns that were computed from `var`, such as its square, and so stay put when it moves."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import listing
from sfx_duck.formula.syntax import names
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.sample import Sample

_ROWS = 2_000
_PARTNERS = 150
# A relation must hold in so many more rows, or distinct values, than it has coefficients.
_SPARE_ROWS, _SPARE_VALUES = 10, 2
_CURVES: dict[str, Callable[[Array], Array]] = {
    "I({}^2)": np.square,
    "I({}^3)": lambda v: v**3,
    "I({}^4)": lambda v: v**4,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
    "exp({})": np.exp,
    "asinh({})": np.arcsinh,
    "abs({})": np.abs,
}
# A term as it would be written, and columns that span it together with a constant.
_Candidate = tuple[str, list[Array]]


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    var = sample.var
    regressors = {name for node in sample.roles.formula.factors for name in names(node)}
    others = {name: own for name, own in inputs.items() if name in regressors - {var}}
    if var not in inputs or not others:
        return
    rows = pilot.take(pilot.random_keys < _ROWS / pilot.size * min(1, sample.pilot_rate))
    suspects = _Suspects(
        {name: rows.columns[own.staged] for name, own in others.items() if own.levels is None}
    )
    if not suspects.names:
        return
    partners = list(itertools.islice(_as_numbers(others, rows), _PARTNERS))
    found: dict[str, str] = {}
    with np.errstate(all="ignore"):
        for term, columns in _candidates(sample, inputs[var], rows, partners, suspects, found):
            for name in suspects.spanned_by(columns):
                found.setdefault(name, term)
    if found:
        is_one = len(found) == 1
        yield (
            f"{listing(found)} {'follows' if is_one else 'follow'} from {var!r}, but the effect "
            f"holds {'it' if is_one else 'them'} fixed while {var!r} moves, and so misses part of "
            "the change. Compute such terms in the formula instead, as in "
            f"{', '.join(list(dict.fromkeys(found.values()))[:8])}."
        )


def _as_numbers(inputs: Mapping[str, Input], rows: Batch) -> Iterator[tuple[str, Array]]:
    """Numbers first, then the indicators of factors' levels."""
    for name, own in sorted(inputs.items(), key=lambda item: len(item[1].levels or ())):
        values = rows.columns[own.staged]
        if own.levels is None:
            yield name, values
        else:
            yield from ((name, 1.0 * (values == at)) for at in range(len(own.levels)))


def _candidates(
    sample: Sample,
    own: Input,
    rows: Batch,
    partners: list[tuple[str, Array]],
    suspects: _Suspects,
    found: Mapping[str, str],
) -> Iterator[_Candidate]:
    """The plainest first. A column that was `found` to be derived is no partner in a product."""
    var, values = sample.var, rows.columns[own.staged]
    if own.levels is None:
        moved = [values]
        yield from _curves(var, values, suspects)
        # A derivative would leave out a step in the formula too.
        for edge in suspects.edges(values) if sample.treatment.kind == "categorical" else ():
            yield f"I({var} >= {edge:.12g})", [1.0 * (values >= edge)]
    else:
        compared = sample.treatment.compare or ()
        moved = [1.0 * (values == at) for at, level in enumerate(own.levels) if level in compared]
    for v, (name, u) in itertools.product(moved, partners):
        if name not in found:
            yield f"{var}:{name}", [v, u, (v - v.mean()) * (u - u.mean())]
    for name, u in partners if own.levels is None else ():
        if name not in found:
            yield f"I({var} / {name})", [values, u, values / u]


def _curves(var: str, v: Array, suspects: _Suspects) -> Iterator[_Candidate]:
    # Any column that is constant within few values of var would lie on some curve through them.
    room = len(np.unique(v)) - 1 - _SPARE_VALUES
    if room < 1:
        return
    yield from ((term.format(var), [curve(v)]) for term, curve in _CURVES.items())
    z = (v - v.mean()) / v.std()
    for degree in range(2, min(4, room) + 1):
        yield f"poly({var}, {degree})", [z**power for power in range(1, degree + 1)]
    for knot, side in suspects.kinks(v) if room > 3 else ():
        bend = "pmax" if side > 0 else "pmin"
        yield f"{bend}({var}, {knot:.6g})", [np.maximum(side * (v - knot), 0)]


class _Suspects:
    """The numeric columns, each with the error that storing it may have left."""

    def __init__(self, columns: Mapping[str, Array]) -> None:
        usable = {name: z for name, z in columns.items() if _varies_enough(z)}
        self.names = list(usable)
        self._columns = list(usable.values())
        self._centred = np.array([z - z.mean() for z in self._columns])
        self._squares = np.array([z @ z for z in self._centred])
        self._allowed = np.array([len(z) * _rounding(z) ** 2 for z in self._columns])

    def spanned_by(self, columns: list[Array]) -> list[str]:
        """Those that a regression on the columns fits exactly, and only thanks to the last."""
        design = np.array([column - column.mean() for column in columns]).T
        lengths = np.linalg.norm(design, axis=0)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return []
        q, r = np.linalg.qr(design / lengths)
        if np.abs(np.diag(r)).min() < 1e-7:
            return []
        parts = (self._centred @ q) ** 2
        left = self._squares - parts.sum(axis=1)
        is_exact = (left <= self._allowed) & (left < 1e-3 * parts[:, -1])
        is_exact &= parts[:, -1] > 1e-10 * self._squares
        return list(itertools.compress(self.names, is_exact))

    def edges(self, v: Array) -> Iterator[float]:
        """The first value of var at which each column differs from what it is at the lowest."""
        if len(np.unique(v)) > _SPARE_ROWS:
            yield from (v[z != z[v.argmin()]].min() for z in self._columns)

    def kinks(self, v: Array) -> Iterator[tuple[float, int]]:
        """Where a column that is flat at one end of var would start to move along with it."""
        for z, side in itertools.product(self._columns, (1, -1)):
            moving = z != (flat := z[np.argmin(side * v)])
            if _SPARE_ROWS <= moving.sum() <= len(z) - _SPARE_ROWS:
                dv, dz = v[moving] - v[moving].mean(), z[moving] - z[moving].mean()
                yield v[moving].mean() + (flat - z[moving].mean()) * (dv @ dv) / (dv @ dz), side


def _varies_enough(z: Array) -> bool:
    """A rare indicator can equal a product of two others by chance."""
    if len(z) <= _SPARE_ROWS or not np.isfinite(z).all():
        return False
    return bool(np.count_nonzero(z != np.median(z)) >= _SPARE_ROWS)


def _rounding(z: Array) -> float:
    """A bound on the root mean square error from single precision, or from few decimals."""
    single = 3e-7 * float(np.abs(z).max())
    # A column of few values is a code or a count, which was not rounded.
    for decimals in range(7 if len(np.unique(z)) > _SPARE_ROWS else 0):
        if np.abs(z - z.round(decimals)).max() <= single:
            return max(single, 0.35 * 10.0**-decimals)
    return single
