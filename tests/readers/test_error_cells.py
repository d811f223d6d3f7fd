"""A workbook's error cells are missing, however its program stores them."""

import zipfile

import openpyxl
import pytest

from sfx_duck.readers import excel_errors

ZERO = 'office:value-type="float" office:value="0"'
TEXT = 'office:value-type="string"'


def cell(attributes, shown):
    return f"<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>"


def number(value, shown=None):
    return cell(f'office:value-type="float" office:value="{value}"', shown or value)


def row(*cells, repeats=1):
    tag = f'table:table-row table:number-rows-repeated="{repeats}"'
    return f"<{tag}>{''.join(cells)}</table:table-row>"


@pytest.fixture
def ods(tmp_path):
    def ods(sheets):
        header = row(*(cell(TEXT, name) for name in "abc"))
        tables = ""
        for name, rows in sheets.items():
            tables += f'<table:table table:name="{name}">{header}{"".join(rows)}</table:table>'
        with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
            book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            book.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")
        return tmp_path / "book.ods"

    return ods


@pytest.mark.parametrize(
    "error",
    [
        cell(f'{ZERO} table:formula="of:=IF([.A1]>0;1/0)"', "#DIV/0!"),
        cell(ZERO, "#N/A"),
        cell(ZERO, "#¡VALOR!"),
        cell(ZERO, "#Н/Д"),  # noqa: RUF001
        cell(ZERO, "Err:502"),
        cell(ZERO, "<text:span>#NAME?</text:span>"),
        cell(f'{ZERO} calcext:value-type="error"', "Fehler:502"),
        cell(f'{TEXT} office:value="" calcext:value-type="error"', "#REF!"),
        cell(f'{TEXT} table:formula="of:=NA()"', "#NV"),
        cell('office:value-type="error" office:string-value="#SPILL!"', "#SPILL!"),
        cell('office:value-type="date" office:date-value="1899-12-30"', "#VALUE!"),
        f"<table:table-cell {ZERO}><office:annotation><text:p>Why?</text:p></office:annotation>"
        "<text:p>#NUM!</text:p></table:table-cell>",
    ],
)
def test_each_spelling_of_an_error(ods, load, error):
    rows = [row(number(1), number(2), number(3)), row("<table:table-cell/>", error, number(4))]
    data = load(ods({"data": rows}))
    assert data.columns == {"a": [1, None], "b": [2, None], "c": [3, 4]}
    assert "1 cell with an error" in data.notes


def test_values_that_only_look_like_errors_stay(ods, load):
    tag = cell(f'{TEXT} table:formula="of:=[.D1]"', "#spring")
    data = load(ods({"data": [row(number(0, "###"), number(12, "#12"), tag)]}))
    assert data.columns == {"a": [0], "b": [12], "c": ["#spring"]}
    assert "error" not in data.notes


def test_repeats_are_counted_by_sheet_across_chunks(ods, load, monkeypatch):
    monkeypatch.setattr(excel_errors, "_CHUNK_BYTES", 7)
    errors = cell(f'{ZERO} table:number-columns-repeated="2"', "#N/A")
    good = row(number(1), number(2), number(3))
    path = ods({"clean": [good], "R&amp;D": [good, row(errors, number(5), repeats=3)]})
    data = load(path, sheet="R&D")
    assert data.columns == {"a": [1, *[None] * 3], "b": [2, *[None] * 3], "c": [3, 5, 5, 5]}
    assert "6 cells with an error" in data.notes
    assert "error" not in load(path, sheet="clean").notes


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#GETTING_DATA"])
def test_newer_errors_of_excel(tmp_path, load, error):
    book = openpyxl.Workbook()
    for values in [["a", "b"], [1, "x"], [2, error], [3, "y"]]:
        book.active.append(values)
    book.active["B3"].data_type = "e"
    book.save(tmp_path / "book.xlsx")
    data = load(tmp_path / "book.xlsx")
    assert data.columns == {"a": [1, 2, 3], "b": ["x", None, "y"]}
    assert "1 cell with an error" in data.notes


def test_errors_in_an_export(load_text):
    data = load_text("a,b\n1,5\n2,#SPILL!\n3,Err:502\n4,#WERT!\n5,#N/D\n6,7\n")
    assert data.columns["b"] == [5, None, None, None, None, 7]
