"""What an analysis declares. Its macros, command, storage, summary and report follow from that.

Each analysis has a folder with the same files:

    declaration.py  its `Analysis`, which registry.py lists
    options.py      its options, and the dataclass of their checked values
    tables.py       the definitions of its tables
    statistics.py   `measure` gives its values in every draw, and `tabulate` turns them into rows
    words.py        its summary, and its section of the report
    chart.py        its charts

`sfx-duck --help` reads the declarations and must start quickly. So a declaration only names the
module of its statistics, and nothing that it imports loads numpy, pyarrow or duckdb.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.options.option import REQUIRED, Option, checked_values
from sfx_duck.present.blocks import Block
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.report_pieces import Piece
from sfx_duck.tables.definitions import Columns, Table
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

TableRows = Mapping[str, list[dict[str, Any]]]  # the rows of each table, by its name


@dataclass(frozen=True)
class IndividualValues:
    """A table that shows single people's values, which the option `aggregates_only` leaves out."""

    table: str
    description: str  # what to tell the reader that it holds, or that is left out
    # For each of the table's rows, whether it may stay. By default none may.
    is_safe: Callable[[Findings], list[bool]] | None = None
    # In place of `is_safe`, where every row may stay: gives a row without those values.
    masked: Callable[[Row], Row] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Verb:
    """What a user can ask of a fit, from Python, SQL or the shell: an analysis, or the study."""

    name: str
    purpose: str  # one line, for the command's help
    options: tuple[Option, ...]
    options_type: type  # the dataclass of their checked values

    macros: Mapping[str, tuple[str, ...]]  # by a macro's name, the tables that it may return
    # The command that offers it as a flag, which takes its required options. By default it has
    # a command of its own.
    flag_of: str | None = None

    @property
    def required(self) -> list[Option]:
        """The options that have no default."""
        return [option for option in self.options if option.default is REQUIRED]

    def checked(self, given: Mapping[str, Any]) -> Any:
        """The given options and the others' defaults, checked, as an `options_type`."""
        return self.options_type(**checked_values(self.options, given))


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis(Verb):
    """All that the rest of the package knows about one analysis."""

    # How it is computed
    statistics: str  # the name of the module that has its `measure` and `tabulate`
    passes: int = 2  # about how many it makes over the rows, for the progress bar

    # What it gives
    tables: Mapping[str, Table]
    recorded: Columns = field(default_factory=dict)  # its columns of `runs`, beside its options
    has_units: bool = False  # whether it gives the row-level table `units`
    individual_values: tuple[IndividualValues, ...] = ()

    # How it is shown
    title: str  # of its summary, with {} for the effect
    summary: Callable[[Findings], Iterable[Block]]
    # What the report's first screen says of the effect's size, if there is no `spe` to say it.
    headline: Callable[[Findings], str] | None = None
    section: Callable[[Findings], Iterable[Piece]]  # of the report, starting with its heading
    chart: Callable[[Findings, ChartOptions], Spec]
    default_charts: Callable[[Findings], Mapping[str, ChartOptions]]  # by their stored names

    def tables_for(self, option_values: Mapping[str, Any]) -> dict[str, Table]:
        """The tables that it makes when its options have these values."""
        tables = {}
        for name, table in self.tables.items():
            if table.only_with is None or table.only_with in option_values.items():
                tables[name] = table
        return tables
