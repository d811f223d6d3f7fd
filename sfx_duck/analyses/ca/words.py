"""Who is most and least affected, in words: the summary of `ca`, and its section of the report.

The layout is here. The sentences and tables are in means_words.py for the table ca_moments, and
in cdfs_words.py for ca_dist. present/claims.py decides which traits are named, and how firmly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.ca.cdfs_words import cdf_sentences, cdfs_table, traits_by_gap
from sfx_duck.analyses.ca.means_words import mean_sentences, means_table
from sfx_duck.analyses.ca.missed_traits import missed_traits_sentences
from sfx_duck.analyses.ca.tables import compares_cdfs
from sfx_duck.errors import counted
from sfx_duck.present import groups
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import GUIDE, Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_MAX_SENTENCES = 5  # in one list of traits
# What introduces each list, in their order. {} stands for a count, such as "3 traits".
_INTRODUCTIONS = {
    Claim.FINDING: "The outcomes confirm that the effect goes with {}.",
    Claim.UNCONFIRMED: "Only the model ties the effect to {}. The outcomes do not confirm that: "
    "the cause may be the model's form, what it leaves out of the baseline, or too little data.",
    Claim.UNCHECKED: "The model ties the effect to {}. That was not checked against the outcomes.",
}


def summary(findings: Findings, with_traits: bool = True) -> Iterator[Block]:
    """Who the two groups are, and for each population the traits that set them apart."""
    record = findings.record

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        if with_traits and _is_described(findings, population):
            yield from _trait_blocks(findings, rows)
        yield cdfs_table(record, rows) if compares_cdfs(findings) else means_table(record, rows)

    if with_traits:
        yield from _missed_traits(findings)
    yield groups.groups_definition(findings)
    yield groups.group_sizes_table(findings)
    yield from describe_populations(findings, _table_name(findings), describe)


def report_section(findings: Findings) -> Iterator[Piece]:
    """The traits and their charts, unless they may be noise. The numbers are folded away."""

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        if _is_described(findings, population):
            yield from _trait_blocks(findings, rows)
        else:
            yield groups.NO_GROUPS

    yield Heading("Who is most and least affected", 2)
    populations = [row["population"] for row in groups.classified_populations(findings)]
    is_any_described = any(_is_described(findings, population) for population in populations)
    if is_any_described or not findings.record.variation_was_tested:
        definition = groups.group_names(findings).definition(findings.record.tail_share)
        yield Paragraph(f"{definition} Traits go with the effect; they need not cause it.")
        yield from describe_populations(findings, _table_name(findings), describe)
        yield from _missed_traits(findings)
        yield from _explained_charts(findings)
    else:
        yield groups.NO_GROUPS
        yield from _missed_traits(findings)
    yield Details(list(summary(findings, with_traits=False)))


def _table_name(findings: Findings) -> str:
    return "ca_dist" if compares_cdfs(findings) else "ca_moments"


def _is_described(findings: Findings, population: str) -> bool:
    """Distributions describe the model's groups. A slope can be a finding without those."""
    claims = Claims.of(findings)
    if compares_cdfs(findings):
        return population in claims.ranked
    return claims.within(population) is not Claim.NOTHING


def _missed_traits(findings: Findings) -> Iterator[Block]:
    sentences = missed_traits_sentences(findings)
    if sentences:
        yield Paragraph(sentences)


def _trait_blocks(findings: Findings, rows: Sequence[Row]) -> Iterator[Block]:
    """What may be said of the traits, from the rows of one population."""
    if compares_cdfs(findings):
        yield from _distribution_blocks(cdf_sentences(findings, rows))
        return
    by_claim = mean_sentences(findings, rows)
    if not by_claim:
        yield Paragraph("No trait that the formula lets the effect vary with stands out clearly.")
    for claim, introduction in _INTRODUCTIONS.items():
        if claim in by_claim:
            sentences = by_claim[claim]
            yield from _listed(introduction.format(counted(len(sentences), "trait")), sentences)


def _distribution_blocks(sentences: Sequence[str]) -> Iterator[Block]:
    if not sentences:
        yield Paragraph("The model's two groups differ clearly in none of these traits.")
        return
    introduction = (
        f"The model's two groups differ in {counted(len(sentences), 'trait')}. This describes the "
        "groups, and is no test of a trait against the outcomes."
    )
    yield from _listed(introduction, sentences)


def _listed(introduction: str, sentences: Sequence[str]) -> Iterator[Block]:
    if len(sentences) > _MAX_SENTENCES:
        introduction += f" The {_MAX_SENTENCES} strongest:"
    yield Paragraph(introduction)
    yield Bullets(sentences[:_MAX_SENTENCES])


def _explained_charts(findings: Findings) -> Iterator[Piece]:
    populations = findings.rows_by_population(_table_name(findings))
    if not populations:  # as when aggregates_only has left out all rows
        return
    if compares_cdfs(findings):
        yield Paragraph(
            "Each line below shows the share of a group that is at or below a value. The group "
            "whose line lies further right has the higher values.",
            GUIDE,
        )
        first_population_rows = next(iter(populations.values()))
        yield from chart_pieces(findings, traits_by_gap(findings.record, first_population_rows))
        return

    charts = chart_pieces(findings)
    if charts:
        yield Paragraph(
            "In the chart, a dot to the right of zero means that the model's effect is higher with "
            "more of that trait. All traits are on one scale, so the further out, the stronger.",
            GUIDE,
        )
        yield from charts
