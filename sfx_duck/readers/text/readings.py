"""How to read a column, given the kinds of cell in it and in the rest of the file."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sfx_duck.readers.options import Options, hint
from sfx_duck.readers.text.cells import Census, Kind, bare, named_month_date, parsed_date
from sfx_duck.sqltext import text

_MISSING = {Kind.USUAL_MISSING, Kind.OTHER_MISSING}
_NUMBERS = {kind for kind in Kind if kind < Kind.BOOLEAN}
_POINT = {Kind.POINT, Kind.POINT_GROUPED}
_COMMA = {Kind.COMMA, Kind.COMMA_GROUPED}
_EITHER = {Kind.POINT_OR_GROUP, Kind.COMMA_OR_GROUP}
_LOCAL_DATES = {Kind.DAY_FIRST, Kind.MONTH_FIRST, Kind.DAY_OR_MONTH}

# A sentence with the places {columns} and {example}, and the example.
Remark = tuple[str, str]


@dataclass(frozen=True)
class Reading:
    type: str
    value: str = "{cell}"  # SQL that is then cast to the type.
    remarks: tuple[Remark, ...] = ()


EMPTY = Reading("DOUBLE", "NULL")


def choose_readings(
    columns: dict[int, Census], options: Options, delimiter: str | None
) -> dict[int, Reading]:
    """`delimiter` is a clue to the decimal mark. It is None for a workbook."""
    numeric = [kinds for c in columns.values() if (kinds := _kinds(c)) <= _NUMBERS]
    shown = {mark for kinds in numeric for mark in _marks(kinds)}
    readings = {}
    for position, census in columns.items():
        kinds = _kinds(census)
        if not kinds:
            reading = EMPTY
        elif kinds <= _NUMBERS:
            reading = _number(census, options.decimal, shown, delimiter)
        elif kinds == {Kind.BOOLEAN}:
            reading = Reading("BOOLEAN")
        elif kinds <= {Kind.DATE, Kind.TIMESTAMP}:
            reading = Reading("DATE" if kinds == {Kind.DATE} else "TIMESTAMP")
        elif kinds == {Kind.NAMED_MONTH}:
            reading = Reading("DATE", named_month_date("{cell}"))
        elif kinds <= _LOCAL_DATES:
            reading = _local_date(census, options.dates)
        else:
            reading = Reading("VARCHAR")
        if reading.type != "VARCHAR" and Kind.OTHER_MISSING in census.examples:
            sentence = "In {columns}, cells such as {example} are read as missing."
            remark = (sentence, census.examples[Kind.OTHER_MISSING])
            reading = replace(reading, remarks=(*reading.remarks, remark))
        readings[position] = reading
    return readings


def _kinds(census: Census) -> set[Kind]:
    return census.examples.keys() - _MISSING


def _marks(kinds: set[Kind]) -> set[str]:
    return {mark for mark, proof in ((".", _POINT), (",", _COMMA)) if kinds & proof}


def _example(census: Census, kinds: set[Kind]) -> str:
    return census.examples[min(kinds & census.examples.keys())]


def _left_as_text(reason: str, example: str) -> Reading:
    return Reading("VARCHAR", remarks=((f"Kept {{columns}} as text: {reason}", example),))


def _number(census: Census, chosen: str | None, shown: set[str], delimiter: str | None) -> Reading:
    kinds = _kinds(census)
    marked = kinds & (_POINT | _COMMA | _EITHER)
    if not marked and Kind.PADDED in kinds:
        return _left_as_text("{example} has a leading zero.", census.examples[Kind.PADDED])
    if not marked and Kind.HUGE in kinds:
        return _left_as_text("{example} has too many digits.", census.examples[Kind.HUGE])
    # Among plain numbers, 12% could be 12 or 0.12.
    if len(census.units - {""}) > 1 or census.units >= {"%", ""}:
        signs = " ".join(sorted(unit or "none" for unit in census.units))
        return _left_as_text("the numbers have different signs, {example}.", signs)

    mark = _decimal_mark(kinds, chosen, shown, delimiter) if marked else "."
    if mark is None:
        advice = f"If it is a number, use {hint('decimal', 'point')} or decimal=comma."
        if chosen or len(_marks(kinds)) > 1:
            wrong = _POINT if chosen == "," else _COMMA
            odd = _example(census, wrong if kinds & wrong else marked)
            return _left_as_text("{example} does not have the decimal mark of the rest.", odd)
        return _left_as_text(
            f"{{example}} can be read in two ways. {advice}", _example(census, marked)
        )

    decimal_either = Kind.POINT_OR_GROUP if mark == "." else Kind.COMMA_OR_GROUP
    grouped = kinds & ({Kind.SPACED, Kind.POINT_GROUPED, Kind.COMMA_GROUPED} | _EITHER)
    grouped -= {decimal_either}
    value, remarks = bare("{cell}") if census.decorated else "{cell}", []
    if unit := "".join(census.units):
        remarks.append(("The sign {example} is dropped from the numbers in {columns}.", unit))
    if grouped or mark == ",":
        # The first character becomes the point, and the others are deleted.
        characters = ",. '" if mark == "," else "., '"
        value = f"translate({value}, {text(characters)}, '.')"
    if not chosen:
        remarks += _mark_remarks(census, mark, grouped, shown, delimiter)
    is_whole = not kinds & {Kind.POINT, Kind.COMMA, Kind.POWER, decimal_either}
    if is_whole and not kinds & {Kind.POINT_GROUPED, Kind.COMMA_GROUPED, Kind.HUGE}:
        return Reading("BIGINT", value, tuple(remarks))
    if long := kinds & {Kind.LONG, Kind.HUGE}:
        sentence = (
            f"In {{columns}}, {{example}} is rounded. If it is a code, use {hint('text', 'NAME')}."
        )
        remarks.append((sentence, _example(census, long)))
    return Reading("DOUBLE", value, tuple(remarks))


def _decimal_mark(
    kinds: set[Kind], chosen: str | None, shown: set[str], delimiter: str | None
) -> str | None:
    """The mark that this column uses, or None where that cannot be known."""
    own = _marks(kinds)
    if chosen:
        return chosen if own <= {chosen} else None
    if len(own) > 1:
        return None
    if own == {","}:
        # Where the point is the custom, "1,2" is as likely a list of answers.
        doubtful = delimiter == "," or (delimiter != ";" and "." in shown)
        return None if doubtful and Kind.COMMA_GROUPED not in kinds else ","
    if own:
        # A workbook's real numbers say nothing about how its owner types them.
        typed = delimiter is None and Kind.COMMA_OR_GROUP in kinds
        return None if typed and Kind.POINT_GROUPED not in kinds else "."
    if delimiter is None:
        return "," if "," in shown else None if Kind.COMMA_OR_GROUP in kinds else "."
    if delimiter == ",":
        return None if shown == {","} else "."
    if len(shown) == 1:
        return next(iter(shown))
    return "." if not shown and delimiter != ";" and Kind.COMMA_OR_GROUP not in kinds else None


def _mark_remarks(
    census: Census, mark: str, grouped: set[Kind], shown: set[str], delimiter: str | None
) -> list[Remark]:
    kinds, remarks = _kinds(census), []
    other = f"If not, use {hint('decimal', 'comma' if mark == '.' else 'point')}."
    if grouped:
        sentence = f"In {{columns}}, {{example}} is read with its thousands grouped. {other}"
        remarks.append((sentence, _example(census, grouped)))
    if mark == "," and (decimals := kinds & {Kind.COMMA, Kind.COMMA_OR_GROUP}):
        sentence = "In {columns}, {example} is read with a decimal comma."
        remarks.append((sentence, _example(census, decimals)))
    unproven = delimiter is None or (delimiter != "," and not shown)
    if mark == "." and Kind.POINT_OR_GROUP in kinds and unproven:
        sentence = f"In {{columns}}, {{example}} is read with a decimal point. {other}"
        remarks.append((sentence, census.examples[Kind.POINT_OR_GROUP]))
    return remarks


def _local_date(census: Census, chosen: str | None) -> Reading:
    kinds = _kinds(census)
    proofs = {"dmy": Kind.DAY_FIRST, "mdy": Kind.MONTH_FIRST}
    orders = {order for order, proof in proofs.items() if proof in kinds}
    orders |= {chosen} if chosen else set()
    example = _example(census, kinds)
    if len(orders) > 1:
        return _left_as_text("the dates, such as {example}, do not fit one order.", example)
    if not orders:
        advice = f"Use {hint('dates', 'dmy')} or dates=mdy."
        return _left_as_text(f"{{example}} may start with the day or the month. {advice}", example)
    (order,) = orders
    first = "day" if order == "dmy" else "month"
    remark = (f"In {{columns}}, dates such as {{example}} are read {first} first.", example)
    return Reading("DATE", parsed_date("{cell}", order), () if chosen else (remark,))
