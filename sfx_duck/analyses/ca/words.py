"""Who is most and least affected, in words: the summary of `ca`, and its section of the report.

The layout is here. The sentences and tables are in means_words.py for the table ca_moments, and
in cdfs_words.py for ca_dist. Traits are named only in populations whose effects clearly vary.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.ca.cdfs_words import cdf_sentences, cdfs_table, traits_by_gap
from sfx_duck.analyses.ca.means_words import mean_sentences, means_table
from sfx_duck.analyses.ca.tables import compares_cdfs
from sfx_duck.errors import counted
from sfx_duck.present import groups
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import Details, Piece, chart_pieces
from sfx_duck.present.variation import varying_populations
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_MAX_SENTENCES = 5  # on the traits of one population


def summary(findings: Findings, with_traits: bool = True) -> Iterator[Block]:
    """Who the two groups are, and for each population the traits that set them apart."""

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        if with_traits and population in varying_populations(findings):
            yield from _trait_blocks(findings, rows)
        yield cdfs_table(rows) if compares_cdfs(findings) else means_table(findings.record, rows)

    yield groups.groups_definition(findings)
    yield groups.group_sizes_table(findings)
    yield from describe_populations(findings, _table_name(findings), describe)


def report_section(findings: Findings) -> Iterator[Piece]:
    """The traits and their charts, unless the groups may be noise. The numbers are folded away."""

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        if population in varying_populations(findings):
            yield from _trait_blocks(findings, rows)
        else:
            yield groups.NO_GROUPS

    yield Heading("Who is most and least affected", 2)
    if groups.groups_may_be_noise(findings):
        yield groups.NO_GROUPS
    else:
        definition = groups.group_names(findings).definition(findings.record.tail_share)
        yield Paragraph(f"{definition} Traits go with the effect; they need not cause it.")
        yield from describe_populations(findings, _table_name(findings), describe)
        yield from _explained_charts(findings)
    yield Details(list(summary(findings, with_traits=False)))


def _table_name(findings: Findings) -> str:
    return "ca_dist" if compares_cdfs(findings) else "ca_moments"


def _trait_blocks(findings: Findings, rows: Sequence[Row]) -> Iterator[Block]:
    """What sets the groups apart, from the rows of a population whose effects vary."""
    if compares_cdfs(findings):
        sentences = cdf_sentences(findings, rows)
    else:
        sentences = mean_sentences(findings, rows)
    if not sentences:
        yield Paragraph("None of these traits goes with the effect more than chance would explain.")
        return

    introduction = f"Chance is an unlikely explanation for {counted(len(sentences), 'trait')}."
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
            "whose line lies further right has the higher values."
        )
        first_population_rows = next(iter(populations.values()))
        yield from chart_pieces(findings, traits_by_gap(findings.record, first_population_rows))
        return

    charts = chart_pieces(findings)
    if charts:
        yield Paragraph(
            "In the chart, a dot to the right of zero means that the effect is higher with more of "
            "that trait. All traits are on one scale, so the further out, the stronger the link."
        )
        yield from charts
