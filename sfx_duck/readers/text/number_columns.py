"""How to convert a column whose cells all look like numbers.

The hard part is the decimal mark: 1.200 is 1.2 in London and 1200 in Berlin. Some cells prove
the mark, such as 1.5 or 1.200,5. A column that has none takes its clues from the other columns
and from the delimiter. Where doubt remains, it stays text, and a note names the option to use.
"""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.cells import bare_number_sql
from sfx_duck.readers.text.census import CellKind, Census
from sfx_duck.readers.text.conversion import CELL, Conversion, Remark, kept_as_text
from sfx_duck.sqltext import text

_PROVES_POINT = {CellKind.POINT, CellKind.POINT_GROUPED}
_PROVES_COMMA = {CellKind.COMMA, CellKind.COMMA_GROUPED}
_AMBIGUOUS = {CellKind.POINT_OR_GROUP, CellKind.COMMA_OR_GROUP}
_HAS_POINT_OR_COMMA = _PROVES_POINT | _PROVES_COMMA | _AMBIGUOUS
_ALWAYS_GROUPED = {CellKind.SPACED, CellKind.POINT_GROUPED, CellKind.COMMA_GROUPED}
_NEEDS_DOUBLE = _PROVES_POINT | _PROVES_COMMA | {CellKind.POWER, CellKind.HUGE}
# By decimal mark: the ambiguous kind that then has decimals, and the one that has thousands.
_READ_AS_DECIMALS = {".": CellKind.POINT_OR_GROUP, ",": CellKind.COMMA_OR_GROUP}
_READ_AS_THOUSANDS = {".": CellKind.COMMA_OR_GROUP, ",": CellKind.POINT_OR_GROUP}


@dataclass(frozen=True)
class DecimalClues:
    """What is known of the decimal mark from outside a column."""

    chosen_mark: str | None  # The read option `decimal`.
    marks_in_file: set[str]  # The marks that any column of numbers proves.
    delimiter: str | None  # None for a workbook.

    @property
    def is_workbook(self) -> bool:
        return self.delimiter is None


def proven_marks(kinds: set[CellKind]) -> set[str]:
    """The decimal marks that cells of these kinds prove: none, ".", "," or both."""
    marks = set()
    if kinds & _PROVES_POINT:
        marks.add(".")
    if kinds & _PROVES_COMMA:
        marks.add(",")
    return marks


def number_conversion(census: Census, clues: DecimalClues, allow_leading_zeros: bool) -> Conversion:
    """The conversion to numbers, or to text if the column may hold codes or can be misread.

    `allow_leading_zeros` says that 007 is known to be the number 7 in this column.
    """
    kinds = census.kinds
    has_point_or_comma = bool(kinds & _HAS_POINT_OR_COMMA)
    may_be_padded_codes = CellKind.PADDED in kinds and not has_point_or_comma
    if may_be_padded_codes and not allow_leading_zeros:
        advice = f"If it is a number, use {option_hint('numbers', 'NAME')}."
        reason = "{example} has a leading zero. " + advice
        return kept_as_text(reason, census.examples[CellKind.PADDED])
    if CellKind.HUGE in kinds and not has_point_or_comma:
        return kept_as_text("{example} has too many digits.", census.examples[CellKind.HUGE])
    if _has_mixed_units(census):
        signs = " ".join(sorted(sign or "none" for sign in census.unit_signs))
        return kept_as_text("the numbers have different signs, {example}.", signs)

    mark = _decimal_mark(kinds, clues) if has_point_or_comma else "."
    if mark is None:
        return _text_for_unknown_mark(census, clues.chosen_mark)
    return _conversion_with_mark(census, clues, mark, may_be_padded_codes)


def _has_mixed_units(census: Census) -> bool:
    has_several_signs = len(census.unit_signs - {""}) > 1
    # Among plain numbers, 12% could be 12 or 0.12.
    has_some_percentages = "%" in census.unit_signs and "" in census.unit_signs
    return has_several_signs or has_some_percentages


def _decimal_mark(kinds: set[CellKind], clues: DecimalClues) -> str | None:
    """The mark that this column uses, or None where that cannot be known."""
    proven = proven_marks(kinds)
    if clues.chosen_mark:
        return clues.chosen_mark if proven <= {clues.chosen_mark} else None
    if len(proven) > 1:
        return None
    if proven == {","}:
        # Where the point is the custom, "1,2" is as likely a list of answers.
        point_is_custom = clues.delimiter == "," or (
            clues.delimiter != ";" and "." in clues.marks_in_file
        )
        if point_is_custom and CellKind.COMMA_GROUPED not in kinds:
            return None
        return ","
    if proven == {"."}:
        # A workbook's real numbers say nothing about how its owner types them.
        has_typed_comma = clues.is_workbook and CellKind.COMMA_OR_GROUP in kinds
        if has_typed_comma and CellKind.POINT_GROUPED not in kinds:
            return None
        return "."
    return _mark_from_clues(kinds, clues)


def _mark_from_clues(kinds: set[CellKind], clues: DecimalClues) -> str | None:
    """The mark of a column whose points and commas are all ambiguous, as in 1.200 or 1,200."""
    has_comma = CellKind.COMMA_OR_GROUP in kinds
    if clues.is_workbook:
        if "," in clues.marks_in_file:
            return ","
        return None if has_comma else "."
    if clues.delimiter == ",":
        return None if clues.marks_in_file == {","} else "."
    if len(clues.marks_in_file) == 1:
        return next(iter(clues.marks_in_file))
    if clues.marks_in_file or clues.delimiter == ";" or has_comma:
        return None
    return "."


def _text_for_unknown_mark(census: Census, chosen_mark: str | None) -> Conversion:
    kinds = census.kinds
    if not chosen_mark and len(proven_marks(kinds)) <= 1:
        advice = f"If it is a number, use {option_hint('decimal', 'point')} or decimal=comma."
        reason = "{example} can be read in two ways. " + advice
        return kept_as_text(reason, census.example_among(_HAS_POINT_OR_COMMA))
    # Some cells prove another mark than the chosen one, or than other cells do.
    conflicting_kinds = _PROVES_POINT if chosen_mark == "," else _PROVES_COMMA
    reason = "{example} does not have the decimal mark of the rest."
    return kept_as_text(reason, census.example_among(conflicting_kinds))


def _conversion_with_mark(
    census: Census, clues: DecimalClues, mark: str, may_be_padded_codes: bool
) -> Conversion:
    kinds = census.kinds
    grouped_kinds = kinds & (_ALWAYS_GROUPED | {_READ_AS_THOUSANDS[mark]})
    needs_double = bool(kinds & _NEEDS_DOUBLE) or _READ_AS_DECIMALS[mark] in kinds

    value_sql = bare_number_sql(CELL) if census.is_decorated else CELL
    if grouped_kinds or mark == ",":
        # The first character becomes the point, and the others are deleted.
        characters = ",. '" if mark == "," else "., '"
        value_sql = f"translate({value_sql}, {text(characters)}, '.')"

    remarks = []
    use_text_option = f"use {option_hint('text', 'NAME')}."
    if may_be_padded_codes:
        template = "In {columns}, {example} is a number. If not, " + use_text_option
        remarks.append(Remark(template, census.examples[CellKind.PADDED]))
    unit_sign = "".join(census.unit_signs)  # There is at most one.
    if unit_sign:
        template = "The sign {example} is dropped from the numbers in {columns}."
        remarks.append(Remark(template, unit_sign))
    if not clues.chosen_mark:
        remarks += _remarks_on_guessed_mark(census, clues, mark, grouped_kinds)
    too_long_kinds = kinds & {CellKind.LONG, CellKind.HUGE}
    if needs_double and too_long_kinds:
        template = "In {columns}, {example} is rounded. If it is a code, " + use_text_option
        remarks.append(Remark(template, census.example_among(too_long_kinds)))
    return Conversion("DOUBLE" if needs_double else "BIGINT", value_sql, tuple(remarks))


def _remarks_on_guessed_mark(
    census: Census, clues: DecimalClues, mark: str, grouped_kinds: set[CellKind]
) -> list[Remark]:
    other_mark = "comma" if mark == "." else "point"
    advice = f"If not, use {option_hint('decimal', other_mark)}."
    remarks = []
    if grouped_kinds:
        template = "In {columns}, {example} is read with its thousands grouped. " + advice
        remarks.append(Remark(template, census.example_among(grouped_kinds)))
    comma_kinds = census.kinds & {CellKind.COMMA, CellKind.COMMA_OR_GROUP}
    if mark == "," and comma_kinds:
        template = "In {columns}, {example} is read with a decimal comma."
        remarks.append(Remark(template, census.example_among(comma_kinds)))
    is_unproven = clues.is_workbook or (clues.delimiter != "," and not clues.marks_in_file)
    if mark == "." and CellKind.POINT_OR_GROUP in census.kinds and is_unproven:
        template = "In {columns}, {example} is read with a decimal point. " + advice
        remarks.append(Remark(template, census.examples[CellKind.POINT_OR_GROUP]))
    return remarks
