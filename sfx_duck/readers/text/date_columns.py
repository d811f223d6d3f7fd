"""How to convert a column whose cells mostly look like dates.

01/02/2024 may start with the day or the month. Another cell, such as 13/02/2024, or the read
option `dates` must settle the order. Otherwise the column stays text, and a note says why.
"""

from __future__ import annotations

import re

from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.census import CellKind, Census
from sfx_duck.readers.text.conversion import CELL, Conversion, Remark, kept_as_text
from sfx_duck.readers.text.dates import parse_date_sql

_ISO_KINDS = {CellKind.DATE, CellKind.TIMESTAMP}
_UNAMBIGUOUS_KINDS = _ISO_KINDS | {CellKind.SPELLED_DATE}
_DAY_OR_MONTH_FIRST_KINDS = {CellKind.DAY_FIRST, CellKind.MONTH_FIRST, CellKind.DAY_OR_MONTH}
_DATE_KINDS = _UNAMBIGUOUS_KINDS | _DAY_OR_MONTH_FIRST_KINDS | {CellKind.UNREADABLE_DATE}


def is_mostly_dates(census: Census) -> bool:
    """Whether more than half of the cells that are not missing look like dates."""
    date_count = sum(census.counts[kind] for kind in census.kinds & _DATE_KINDS)
    other_count = sum(census.counts[kind] for kind in census.kinds - _DATE_KINDS)
    return date_count > other_count


def date_conversion(census: Census, chosen_order: str | None) -> Conversion:
    """The conversion to dates or timestamps, or to text if no one order fits every cell.

    `chosen_order` is the read option `dates`: "dmy", "mdy" or None.
    """
    kinds = census.kinds
    sql_type = "TIMESTAMP" if census.has_time_of_day else "DATE"
    if kinds <= _ISO_KINDS:
        return Conversion(sql_type)
    if not (kinds <= _UNAMBIGUOUS_KINDS or kinds <= _DAY_OR_MONTH_FIRST_KINDS):
        reason = (
            "{example} is no date that can be read with the rest. List it as missing, "
            "or write the dates as 2024-01-31 10:30:00, without an offset."
        )
        # Unreadable dates and text are the last kinds.
        return kept_as_text(reason, census.examples[max(kinds)])

    example = census.example_among(kinds)
    orders = _required_orders(kinds, chosen_order)
    if len(orders) > 1:
        return kept_as_text("the dates, such as {example}, do not fit one order.", example)
    if not orders:
        advice = f"Use {option_hint('dates', 'dmy')} or dates=mdy."
        return kept_as_text("{example} may start with the day or the month. " + advice, example)
    (order,) = orders

    value_sql = parse_date_sql(CELL, order, with_time=census.has_time_of_day)
    if CellKind.TIMESTAMP in kinds:
        # A cast takes more than our formats do, such as 24:00:00.
        value_sql = f"coalesce({value_sql}, TRY_CAST({CELL} AS TIMESTAMP))"
    return Conversion(sql_type, value_sql, _remarks_on_guesses(example, order, chosen_order))


def _required_orders(kinds: set[CellKind], chosen_order: str | None) -> set[str]:
    """Each order that some cell or the user calls for."""
    if kinds <= _UNAMBIGUOUS_KINDS:
        return {"spelled"}
    orders = set()
    if CellKind.DAY_FIRST in kinds:
        orders.add("dmy")
    if CellKind.MONTH_FIRST in kinds:
        orders.add("mdy")
    if chosen_order:
        orders.add(chosen_order)
    return orders


def _remarks_on_guesses(example: str, order: str, chosen_order: str | None) -> tuple[Remark, ...]:
    remarks = []
    if order != "spelled" and not chosen_order:
        first_field = "day" if order == "dmy" else "month"
        template = f"In {{columns}}, dates such as {{example}} are read {first_field} first."
        remarks.append(Remark(template, example))
    before_first_colon = example.partition(":")[0]
    if not re.search(r"\d{4}", before_first_colon):
        template = "In {columns}, short years as in {example} are read as 1969 to 2068."
        remarks.append(Remark(template, example))
    return tuple(remarks)
