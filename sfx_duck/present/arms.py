"""Which of several arms comes out on top, from the table `arms`."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord


def leading_arm_sentence(record: RunRecord, arms: Sequence[Row]) -> str:
    """From one population's rows. Their p-values already allow for every pair of arms.

    Unless the user has said which is `better`, it names the end that stands further apart.
    """
    from_highest = sorted(arms, key=lambda arm: arm["rank"])
    from_lowest = from_highest[::-1]
    near_highest = _not_clearly_apart(record, from_highest[1:], "p_value")
    near_lowest = _not_clearly_apart(record, from_lowest[1:], "p_lowest")
    if record.better is not None:
        names_lowest = record.better == "lower"
    elif len(near_highest) == len(near_lowest):
        names_lowest = from_highest[0]["arm"] == from_highest[0]["reference"]
    else:
        names_lowest = len(near_lowest) < len(near_highest)

    if names_lowest:
        opening, side, close = f"{_name(from_lowest[0])} comes out lowest", "below", near_lowest
    else:
        opening, side, close = f"{_name(from_highest[0])} comes out highest", "above", near_highest
    if len(close) == len(arms) - 1:
        return "None of them stands clearly apart from the others."
    if not close:
        return f"{opening}, clearly {side} all the others."
    return f"{opening}, but not clearly {side} {wording.joined(list(map(_name, close)))}."


def _not_clearly_apart(record: RunRecord, arms: Sequence[Row], test: str) -> list[Row]:
    return [arm for arm in arms if arm[test] is None or arm[test] > record.alpha]


def _name(arm: Row) -> str:
    return f"'{wording.shortened(arm['arm'])}'"
