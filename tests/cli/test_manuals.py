"""The manuals' examples run, and their lists are complete."""

import re
from pathlib import Path

import duckdb
import pytest

from sfx_duck.demo import mortgage_data
from tests import tables_manual
from tests.support import ROOT


def manual(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def code_blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", manual(name), re.DOTALL)


@pytest.mark.extended
def test_the_command_line_manual(command):
    with duckdb.connect("loans.duckdb") as con:
        con.from_arrow(mortgage_data()).create("loans")
        con.table("loans").to_parquet("loans.parquet")
    for line in "".join(code_blocks("command-line.md", "sh")).replace("\\\n", "").splitlines():
        command(line.removeprefix("sfx-duck "))
    for output in ("curve.html", "who.html", "report.html", "tables/ca_moments.csv"):
        assert Path(output).stat().st_size


def test_the_list_of_tables_is_true():
    assert manual("tables.md").endswith(tables_manual.listing()), "python -m tests.tables_manual"
