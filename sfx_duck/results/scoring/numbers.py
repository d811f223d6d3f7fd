"""DuckDB's arithmetic, in Ibis operations that backends agree on.

Where DuckDB gives NaN, these give NULL, which is also what a scored row gets in the end. No row can
make them fail, as the root of a negative number or exp(-800) would on PostgreSQL.
"""

from __future__ import annotations

import math

import ibis
from ibis.expr import operations
from ibis.expr.types import Value

# Beyond these, exp is taken as 0 or as infinite. The first leaves room to multiply the result.
_LOWEST_EXPONENT = -600
_HIGHEST_EXPONENT = 700


def cast(value: Value, ibis_type: str | ibis.DataType) -> Value:
    """A cast that is written out. `Value.cast` omits one to the type that Ibis sees already."""
    return operations.Cast(value, ibis.dtype(ibis_type)).to_expr()


def double(number: float) -> Value:
    """Without the cast, most backends would read 0.1 as a decimal, and compute in those."""
    return cast(ibis.literal(None if math.isnan(number) else float(number), "float64"), "float64")


def as_number(value: Value) -> Value:
    """A boolean as 0 or 1, and any other value as it is."""
    return value.cast("int32") if value.type().is_boolean() else value


def as_double(value: Value) -> Value:
    return as_number(value).cast("float64")


def as_boolean(value: Value) -> Value:
    """A backend without booleans holds them as 0 and 1."""
    return value if value.type().is_boolean() else value != 0


def as_integer(value: Value) -> Value:
    """DuckDB rounds where others cut off: a double's half to even, a decimal's away from zero."""
    if value.type().is_decimal():
        value = rounded(value)
    elif value.type().is_floating():
        half = double(0.5)
        is_half_above_even = value * half - floor(value * half) == double(0.25)
        value = floor(value + half) - as_double(is_half_above_even)
    return as_number(value).cast("int64")


def floor(value: Value) -> Value:
    return as_double(as_double(value).floor())


def rounded(value: Value, digits: Value | None = None) -> Value:
    """Halves go away from zero."""
    scale = double(1) if digits is None else double(10) ** as_double(digits)
    return as_double(value.sign()) * floor(as_double(value).abs() * scale + double(0.5)) / scale


def divide(numerator: Value, denominator: Value) -> Value:
    """Division by zero gives an infinity."""
    numerator, denominator = as_double(numerator), as_double(denominator)
    return ibis.cases(
        (denominator != 0, numerator / denominator.nullif(0)),
        (denominator == 0, numerator * double(math.inf)),
    )


def remainder(dividend: Value, divisor: Value) -> Value:
    return dividend % divisor.nullif(0)


def whole_quotient(dividend: Value, divisor: Value) -> Value:
    """DuckDB's `//`, which rounds integers towards zero and divides other numbers plainly."""
    if not (dividend.type().is_integer() and divisor.type().is_integer()):
        return divide(dividend, divisor)
    return as_integer(as_double(dividend - remainder(dividend, divisor)) / divisor.nullif(0))


def exp(value: Value) -> Value:
    value = as_double(value)
    return ibis.cases(
        (value < _LOWEST_EXPONENT, double(0)),
        (value > _HIGHEST_EXPONENT, double(math.inf)),
        else_=value.exp(),
    )


def power(base: Value, exponent: Value) -> Value:
    base, exponent = as_double(base), as_double(exponent)
    has_value = (base > 0) | (exponent == floor(exponent)) | (base == 0)
    return ibis.cases(((base == 0) & (exponent < 0), double(math.inf)), (has_value, base**exponent))


def if_positive(value: Value) -> Value:
    """The argument of a logarithm."""
    return ibis.cases((value > 0, as_double(value)))


def tanh(value: Value) -> Value:
    return double(1) - double(2) / (double(1) + exp(double(2) * value))


def asinh(value: Value) -> Value:
    value = as_double(value)
    return value.sign() * (value.abs() + (value * value + double(1)).sqrt()).ln()


def larger(first: Value, second: Value) -> Value:
    """NULL if either is."""
    return ibis.cases((first >= second, first), (first < second, second))


def smaller(first: Value, second: Value) -> Value:
    """NULL if either is."""
    return ibis.cases((first <= second, first), (first > second, second))
