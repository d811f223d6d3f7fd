"""Describing the populations of a run one after another."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from sfx_duck.present.blocks import Block, Heading, Paragraph, truncation_note
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_MAX_POPULATIONS = 3


def describe_populations(
    findings: Findings, table: str, describe: Callable[[str, Sequence[Row]], Iterable[Block]]
) -> Iterator[Block]:
    """The blocks of the first few populations, each under a heading if there are several.

    `describe` is given a population's label and its rows of `table`.
    """
    populations = findings.rows_by_population(table)
    for population in list(populations)[:_MAX_POPULATIONS]:
        if len(populations) > 1:
            yield Heading(population, 4)
        yield from describe(population, populations[population])
    if len(populations) > _MAX_POPULATIONS:
        yield Paragraph(truncation_note(_MAX_POPULATIONS, len(populations), "populations", table))
