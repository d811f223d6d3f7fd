"""The declaration of `study`: every analysis that applies, from one fit.

It is no analysis itself. api/study.py runs the others, and each is stored as usual. The curve is
always among them, so its findings carry the one table that a study adds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.segments import options as segments
from sfx_duck.analyses.subpop import options as subpop
from sfx_duck.analyses.validate import options as validate
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.options.kinds import Kind, as_list
from sfx_duck.options.option import Option
from sfx_duck.options.shared import US, VARIABLES, U
from sfx_duck.tables.definitions import Table, integers, texts

# The analyses that a study can hold, with what a note calls each. The first is always there.
PARTS = {
    "spe": "the curve",
    "segments": "the effect by segment",
    "ca": "the comparison of the most and least affected",
    "subpop": "the list of the most and least affected",
    "validate": "the held-out check",
}
# Further out, percentiles are so noisy that they widen the band of the whole curve.
FINE_GRID = tuple(k / 100 for k in range(5, 96))

TABLES = {
    "answers": Table(
        "A study's conclusion and its four answers, in the words of its summary.",
        integers(position="The order in which to read them, from 1.")
        | texts(
            topic="conclusion, size, differs, whom or targeting.",
            question="The question, in words; NULL for the conclusion.",
            verdict="The short answer, such as Yes or No clear sign; NULL where there is none.",
            answer="The answer, in sentences.",
        ),
        only_with=("study", True),
    )
}


@dataclass(frozen=True)
class StudyOptions:
    """The checked values of the options. Each analysis takes those that it has itself."""

    analyses: tuple[str, ...] | None
    variables: Any
    us: tuple[float, ...]
    bins: int
    u: float
    contact: str
    groups: int
    splits: int | None
    learner: Any
    propensity: Any


def _checked_analyses(name: str, given: Any) -> tuple[str, ...]:
    names = as_list(given)
    for analysis in names:
        if not isinstance(analysis, str) or analysis not in PARTS:
            raise OptionError(
                f"A study has no analysis {analysis!r}. {suggestion(str(analysis), PARTS)}"
            )
    return tuple(names)


def _option_of(options: tuple[Option, ...], name: str) -> Option:
    return next(option for option in options if option.name == name)


_OPTIONS = (
    Option(
        "analyses",
        None,
        Kind(None, "columns", _checked_analyses),
        "Which of segments, ca, subpop and validate to run beside spe; by default, all.",
        since=3,
    ),
    replace(
        VARIABLES,
        help="Columns or expressions that may say for whom the effect is large; by default, the "
        "model's columns apart from the outcome and var.",
    ),
    replace(US, default=FINE_GRID),
    _option_of(segments.OPTIONS, "bins"),
    U,
    replace(_option_of(subpop.OPTIONS, "contact"), default="window"),
    *validate.OPTIONS,
)

STUDY = Verb(
    name="study",
    purpose="How large the effect is, whether it differs, for whom, and whether to target.",
    options=_OPTIONS,
    options_type=StudyOptions,
    macros={"sfx_study": ("answers",)},
)
