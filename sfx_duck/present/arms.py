"""Which of several arms has the highest average outcome, from the table `arms`."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord


def highest_arm_sentence(record: RunRecord, arms: Sequence[Row]) -> str:
    """From one population's rows. Their p-values already allow for every pair of arms.

    Only the user knows whether more is better. Where every arm lowers the outcome, the aim was
    presumably to lower it, so the lowest arm is named.
    """
    by_rank = sorted(arms, key=lambda arm: arm["rank"])
    if by_rank[0]["arm"] == by_rank[0]["reference"]:
        by_rank.reverse()
        end, side, test = "lowest", "below", "p_lowest"
    else:
        end, side, test = "highest", "above", "p_value"
    leader, *others = by_rank
    close = [arm for arm in others if arm[test] is None or arm[test] > record.alpha]

    if len(close) == len(others):
        return "None of them stands clearly apart from the others."
    opening = f"{_name(leader)} comes out {end}"
    if not close:
        return f"{opening}, clearly {side} all the others."
    return f"{opening}, but not clearly {side} {wording.joined(list(map(_name, close)))}."


def _name(arm: Row) -> str:
    return f"'{wording.shortened(arm['arm'])}'"
