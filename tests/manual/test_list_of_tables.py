"""docs/tables.md lists the tables as they are stored."""

from tests import tables_manual


def test_the_list_of_tables_is_true():
    page = tables_manual.PAGE.read_text(encoding="utf-8")
    assert page.endswith(tables_manual.listing()), "python -m tests.tables_manual"
