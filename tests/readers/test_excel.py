"""Workbooks: cells, sheets and error cells."""

import datetime
import zipfile

import openpyxl
import pytest

from sfx_duck.errors import DataError, OptionError


@pytest.fixture
def workbook(tmp_path):
    def workbook(name="book.xlsx", **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / name)
        return tmp_path / name

    return workbook


def test_cells_keep_their_values_under_a_title(workbook, load):
    day = datetime.date(2020, 1, 15)
    rows = [
        [],
        [None, "Wages"],
        [None, " n ", "x", "ok", "day", "zip"],
        [None, 1, 1.234, True, day, "01234"],
        [None, "2", "n/a", False, None, 99501],
    ]
    data = load(workbook(Data=rows))
    assert data.columns == {
        "n": [1, 2],
        "x": [1.234, None],
        "ok": [True, False],
        "day": [day, None],
        "zip": ["01234", "99501"],
    }
    assert "'Wages'" in data.notes
    assert load(workbook(Data=rows), skip=2).columns == data.columns


def test_typed_numbers_among_real_ones(workbook, load):
    path = workbook(Data=[["x", "n"], [1.234, 1], ["1,200", 2]])
    assert load(path).types["x"] == "VARCHAR"
    assert load(path, decimal="point").columns["x"] == [1.234, 1200]
    assert load(path, decimal="comma").columns["x"] == [1.234, 1.2]


def test_choosing_a_sheet(workbook, load):
    one, two = [["x", "y"], [1, 2]], [["x", "y"], [3, 4]]
    assert load(workbook(About=[["Read me"]], One=one)).columns["x"] == [1]
    path = workbook(One=one, Two=two)
    with pytest.raises(DataError, match="sheet=One"):
        load(path)
    assert load(path, sheet="two").columns["x"] == load(path, sheet=3).columns["x"] == [3]
    with pytest.raises(OptionError, match="Did you mean 'Two'"):
        load(path, sheet="Twoo")
    with pytest.raises(DataError, match="empty"):
        load(path, sheet="Sheet")


def test_a_workbook_named_csv_is_still_a_workbook(workbook, load):
    assert load(workbook("book.csv", Data=[["x"], [1]])).columns == {"x": [1]}


def test_error_cells_of_the_chosen_sheet_are_counted(workbook, load):
    rows = [["x", "y"], [1, "#DIV/0!"], ["#N/A", 2], [3, 4]]
    path = workbook(Clean=[["x", "y"], [1, 't="e"']], Faulty=rows)
    data = load(path, sheet="Faulty")
    assert data.columns == {"x": [1, None, 3], "y": [None, 2, 4]}
    assert "2 cells with an error" in data.notes
    assert not load(path, sheet="Clean").notes


def test_a_protected_workbook_says_so(tmp_path, load):
    entry = "<manifest:file-entry><manifest:encryption-data></manifest:encryption-data>"
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", entry + "</manifest:file-entry>")
        book.writestr("content.xml", "?")
    with pytest.raises(DataError, match="password"):
        load(tmp_path / "a.ods")
