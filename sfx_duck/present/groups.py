"""Words about the most and the least affected, for any analysis that forms these two groups.

A *side* is "most" or "least", as tables name the groups: the share `u` with the highest effects,
and the share with the lowest. Their thresholds and sizes are in the table `populations`.
A *trait* is a variable that is made of neither the outcome nor `var`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sfx_duck.present import wording
from sfx_duck.present.blocks import Paragraph, TextTable, truncation_note
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.numbers import percent, share
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

SIDES = ("most", "least")
_MAX_POPULATIONS = 10  # in the table of the groups' sizes

NO_GROUPS = Paragraph(
    "No group is described. A model always ranks some above others, but here noise may be all that "
    "sets the order."
)


@dataclass(frozen=True)
class GroupNames:
    """What to call the two groups, so that nobody takes "most affected" for "hurt most"."""

    most: str
    least: str
    higher: str  # how to say that one effect is higher than another
    lower: str

    def name(self, side: str) -> str:
        return self.most if side == "most" else self.least

    @property
    def labels(self) -> Mapping[str, str]:
        """By side, for a legend: "Most affected"."""
        return {side: self.name(side).capitalize() for side in SIDES}

    def those(self, side: str) -> str:
        """A group in a sentence: "the most affected", or "those with the largest decrease"."""
        if self is _POSITIVE:
            return f"the {self.name(side)}"
        return f"those with the {self.name(side)}"

    def opening(self, is_higher: bool) -> str:
        """Of a sentence on where the effect is higher or lower: "It is larger"."""
        if self is _NEGATIVE:
            return f"The fall is {'smaller' if is_higher else 'larger'}"
        return f"It is {self.higher if is_higher else self.lower}"

    def definition(self, tail_share: float, of_what: str = "") -> str:
        """The sentences that define both groups. `of_what` follows the word "effects"."""
        tail = percent(tail_share)
        if self is _POSITIVE:
            return (
                f"The most affected are the {tail} with the highest effects{of_what}, and the "
                f"least affected the {tail} with the lowest."
            )
        signs = "are negative" if self is _NEGATIVE else "have both signs"
        return (
            f"The effects{of_what} {signs}. In the tables, 'most' is the {tail} with the "
            f"{self.most}, and 'least' the {tail} with the {self.least}."
        )


_POSITIVE = GroupNames("most affected", "least affected", "larger", "smaller")
_NEGATIVE = GroupNames("smallest decrease", "largest decrease", "less negative", "more negative")
_MIXED = GroupNames("highest effects", "lowest effects", "higher", "lower")


def group_names(findings: Findings) -> GroupNames:
    """The names that suit the signs of the effects."""
    populations = classified_populations(findings)
    if all(row["least_threshold"] >= 0 for row in populations):
        return _POSITIVE
    if all(row["most_threshold"] <= 0 for row in populations):
        return _NEGATIVE
    return _MIXED


def classified_populations(findings: Findings) -> list[Row]:
    """The rows of the table `populations` in which the two groups were formed."""
    return [row for row in findings.rows("populations") if row["most_threshold"] is not None]


def is_trait(record: RunRecord, variable: str) -> bool:
    """Whether a variable is made of neither the outcome nor `var`."""
    if record.traits is None:  # as in runs of the first release
        return variable not in (record.var, record.outcome)
    return variable in record.traits


def printed_rows(record: RunRecord, rows: Sequence[Row]) -> Sequence[Row]:
    """The rows of a table of variables that are worth printing.

    By default the variables are all of the formula's columns, the outcome and `var` among them.
    Then only the traits are printed. A user who names just one of the two gets it.
    """
    traits = [row for row in rows if is_trait(record, row["variable"])]
    others = {row["variable"] for row in rows if not is_trait(record, row["variable"])}
    is_default = record.var in others and len(others) > 1
    return traits if is_default and traits else rows


def groups_may_be_noise(findings: Findings) -> bool:
    """Whether no population's groups may be described, even as the model's."""
    return findings.record.variation_was_tested and _first_varying_population(findings) is None


def _first_varying_population(findings: Findings) -> Row | None:
    varying = Claims.of(findings).ranked
    for row in classified_populations(findings):
        if row["population"] in varying:
            return row
    return None


def groups_headline(findings: Findings) -> str:
    """The report's headline: the effects at the two groups' thresholds."""
    record = findings.record
    row = _first_varying_population(findings)
    if row is None:
        return "This report names no group as more affected than another."
    tail = percent(record.tail_share)
    top = wording.amount(record, row["most_threshold"], None)
    bottom = wording.amount(record, row["least_threshold"], None)
    is_finding = Claims.of(findings).within(row["population"]) is Claim.FINDING
    caveat = "" if is_finding else " That gap is the model's, and no finding."
    return (
        f"{wording.headline_subject(record)} changes {wording.outcome(record)} by {top} or more "
        f"for the top {tail} of {wording.noun(record)}{wording.among(record, row['population'])}, "
        f"and by {bottom} or less for the bottom {tail}.{caveat}"
    )


def groups_definition(findings: Findings) -> Paragraph:
    """The paragraph of a summary that says who the two groups are."""
    record = findings.record
    populations = classified_populations(findings)
    of_what = f" of {wording.change(record)}"
    if len(populations) == 1:
        of_what += wording.among(record, populations[0]["population"])
    return Paragraph(group_names(findings).definition(record.tail_share, of_what))


def group_sizes_table(findings: Findings, counts: Mapping[str, str] | None = None) -> TextTable:
    """Each group's threshold and share.

    counts: more columns to show, by their heading. "units" stands for the columns most_units and
        least_units of the table `populations`.
    """
    counts = counts or {}
    names = group_names(findings)
    populations = classified_populations(findings)
    shown = populations[:_MAX_POPULATIONS]

    header = ["population", "affected", "effect", "share", *counts]
    lines = []
    for row in shown:
        for side in SIDES:
            cells = [row["population"], *_group_cells(findings.record, row, side, names)]
            for count in counts.values():
                cells.append(f"{row[f'{side}_{count}'] or 0:,}")
            lines.append(cells)

    caption = truncation_note(len(shown), len(populations), "populations", "populations")
    caption += wording.unit_note(findings.record)
    if findings.record.bias_correct:
        caption += "The cut-offs are not bias corrected, so they can differ from the curve."
    if len(populations) == 1:  # it needs no column for its label
        return TextTable(header[1:], [cells[1:] for cells in lines], caption, label_columns=2)
    return TextTable(header, lines, caption, label_columns=3)


def _group_cells(record: RunRecord, row: Row, side: str, names: GroupNames) -> list[str]:
    """One group's name, threshold and share."""
    name = side if names is _POSITIVE else f"{side} ({names.name(side)})"
    bound = "at least" if side == "most" else "at most"
    threshold = wording.bare_amount(record, row[f"{side}_threshold"], None)
    return [name, f"{bound} {threshold}", share(row[f"{side}_share"])]
