"""What an analysis declares. Its method, function, macros, command and storage follow from that.

`--help` reads these declarations, so a module here imports numpy and `inference/` only inside
`measure` and `tabulate`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from sfx_duck.options.option import REQUIRED, Option, checked_values
from sfx_duck.present.blocks import Block
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.report_pieces import Piece
from sfx_duck.tables.definitions import Columns, Table
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    pass

TableRows = Mapping[str, list[dict[str, Any]]]  # by table


@dataclass(frozen=True, eq=False)
class Analysis:
    name: str
    purpose: str  # one line
    guide: str  # the rest of its docstring
    options: tuple[Option, ...]
    options_type: type  # the dataclass of their checked values, which `measure` takes
    tables: Mapping[str, Table]
    macros: Mapping[str, tuple[str, ...]]  # by name, the tables that each may return

    statistics: str  # the module that computes it, which is imported only when it runs
    title: str  # of its summary, with {} for the effect
    summary: Callable[[Findings], Iterator[Block]]
    chart: Callable[[Findings, ChartOptions], Spec]
    default_charts: Callable[[Findings], Mapping[str, ChartOptions]]  # by their stored names
    headline: Callable[[Findings], str]  # the report's first sentence, if it leads
    section: Callable[[Findings], Iterator[Piece]]  # of the report, from its heading on

    passes: int = 2  # about how many it makes over the rows, for the progress bar
    recorded: Columns = field(default_factory=dict)  # in `runs`, beside its options
    has_units: bool = False  # whether it gives the row-level table
    # The command that offers it as a flag, which takes its required options. By default it has
    # a command of its own.
    flag_of: str | None = None

    @property
    def required(self) -> list[Option]:
        return [option for option in self.options if option.default is REQUIRED]

    def checked(self, given: Mapping[str, Any]) -> Any:
        return self.options_type(**checked_values(self.options, given))

    def tables_under(self, asked: Mapping[str, Any]) -> dict[str, Table]:
        """Those that it makes under these options."""
        return {
            name: table
            for name, table in self.tables.items()
            if table.only_with is None or table.only_with in asked.items()
        }
