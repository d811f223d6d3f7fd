"""Recognise a model in Stata's syntax, so that the error can show the formula that is meant.

In Stata, `c.x` is continuous, `i.g` is categorical, and `ib2.g` is categorical with the base level
2. `a#b` is R's `a:b`, and `a##b` is R's `a * b`. The translation is only shown, never fitted.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container

from sfx_duck.errors import FormulaError

_CONTINUOUS, _CATEGORICAL = "c.", "i."
_PREFIX = r"(?:c|i|i?b(\d+))\."  # captures the base level
_PREFIXED_NAME = re.compile(rf"{_PREFIX}(\w+)")  # captures the base level and the column
_FACTOR = rf"(?:(?:{_PREFIX})?\([^()]*\)|[\w.]+)"  # such as x, i.g or c.(x z)
_TERM = re.compile(rf"(?<![\w.]){_FACTOR}(?:\s*##?\s*{_FACTOR})*")

_COMMAND = re.compile(r"\s*(?:reg|regress|logit|logistic|probit|poisson|qreg|glm)\s+(?=\w+\s+\w)")
_VARIABLE_LIST = re.compile(r"\s*\w+(\s+[\w.#()]+)+\s*(,.*)?", re.DOTALL)  # y d i.g, robust
_INTERACTION = re.compile(r"[\w)]#+[\w(]|\s##\s")
_QUOTED = re.compile(r"`[^`]*`|'[^']*'")


def is_stata(formula: str) -> bool:
    """Whether a formula that could not be parsed looks like Stata's syntax."""
    if "~" in formula:
        unquoted = _QUOTED.sub("", formula)
        return _INTERACTION.search(unquoted) is not None
    return _VARIABLE_LIST.fullmatch(formula) is not None


def is_prefixed_column(name: str, columns: Container[str]) -> bool:
    """Whether the name is one of the columns behind a prefix, as `i.region` is."""
    match = _PREFIXED_NAME.fullmatch(name)
    return match is not None and match[2] in columns


def error_with_translation(formula: str) -> FormulaError:
    """The error for a formula in Stata's syntax, which shows the same model in R's."""
    if "~" in formula:
        outcome, _, terms = formula.partition("~")
    else:
        outcome, terms = _split_command(formula)
    terms = _TERM.sub(lambda match: _translate_term(match[0]), terms)
    translation = f"{outcome.strip()} ~ {terms.strip()}"
    return FormulaError(
        "The formula looks like Stata's syntax (a column with an unusual name takes backticks). "
        f"Write it as in R: {translation:.500}"
    )


def _split_command(line: str) -> tuple[str, str]:
    """From `reg y d i.g, robust`, the outcome `y` and the terms `d + i.g`."""
    if command := _COMMAND.match(line):
        line = line[command.end() :]
    outcome, rest = line.split(maxsplit=1)
    variables, _, _options = rest.partition(",")
    return outcome, " + ".join(match[0] for match in _TERM.finditer(variables))


def _translate_term(term: str) -> str:
    if "#" not in term:
        return _translate_factor(term, default_prefix=_CONTINUOUS)

    # In an interaction Stata takes a bare name for categorical. A repeated factor is a power.
    powers: Counter[str] = Counter()
    for factor in re.split("#+", term):
        powers[_translate_factor(factor.strip(), default_prefix=_CATEGORICAL)] += 1
    if "##" in term:
        return " * ".join(_polynomial(factor, power) for factor, power in powers.items())
    return ":".join(_power(factor, power) for factor, power in powers.items())


def _translate_factor(factor: str, default_prefix: str) -> str:
    if "(" in factor:
        return _translate_group(factor, default_prefix)
    match = _PREFIXED_NAME.fullmatch(factor) or _PREFIXED_NAME.fullmatch(default_prefix + factor)
    if match is None:
        return factor
    base_level, column = match.groups()
    if match[0].startswith(_CONTINUOUS):
        return column
    if base_level:
        return f"C({column}, Treatment({base_level}))"
    return f"C({column})"


def _translate_group(group: str, default_prefix: str) -> str:
    """`i.(g h)` as `(C(g) + C(h))`."""
    prefix, _, members = group[:-1].partition("(")
    prefix = prefix or default_prefix
    members = re.sub(r"(?<=\w)\s+(?=\w)", " + ", members)
    members = re.sub(r"[\w.]+", lambda match: _translate_factor(match[0], prefix), members)
    return f"({members})"


def _power(factor: str, power: int) -> str:
    return factor if power == 1 else f"I({factor}^{power})"


def _polynomial(factor: str, degree: int) -> str:
    if degree == 1:
        return factor
    powers = [_power(factor, power) for power in range(1, degree + 1)]
    return f"({' + '.join(powers)})"
