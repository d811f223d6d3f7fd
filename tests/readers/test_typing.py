"""How a column of text gets its type, and when it stays text."""

import datetime

import pytest


@pytest.fixture
def column(load_text):
    """A function that reads cells as one column of a CSV: its values, its type and the notes."""

    def column(cells, delimiter=",", beside="1", **options):
        lines = [f"x{delimiter}other", *(f'"{cell}"{delimiter}{beside}' for cell in cells)]
        data = load_text("\n".join(lines), **options)
        return data.columns["x"], data.types["x"], data.notes

    return column


@pytest.mark.parametrize(
    ("cells", "values", "type", "note"),
    [
        (["1", "1e+05", "NaN"], [1, 100_000, None], "BIGINT", ""),
        (["1.5", "-Inf", "\u22122"], [1.5, float("-inf"), -2], "DOUBLE", ""),
        (["9007199254740993", "1"], [2**53 + 1, 1], "BIGINT", ""),
        (["TRUE", "False", "NA"], [True, False, None], "BOOLEAN", ""),
        (["900", "1,200", "n/a"], [900, 1200, None], "BIGINT", "'n/a'"),
        (["1", ".", "..", ".e", "?"], [1, None, None, None, None], "BIGINT", "as missing"),
        (["1.5", ".", "-nan", "null"], [1.5, None, None, None], "DOUBLE", "as missing"),
        (["1 200", "12,34,567"], [1200, 1234567], "BIGINT", "thousands"),
        (["12%", "7.5%"], [12, 7.5], "DOUBLE", "'%' is dropped"),
        (["$1,200.50", "-$3"], [1200.5, -3], "DOUBLE", "'$' is dropped"),
    ],
)
def test_cells_with_one_meaning_are_read(column, cells, values, type, note):
    read_values, read_type, notes = column(cells)
    assert (read_values, read_type) == (values, type)
    if note:
        assert note in notes
    else:
        assert not notes


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["007", "7"], "leading zero"),
        (["12345678901234567890123", "12345678901234567890124"], "too many digits"),
        (["0.1", "12%"], "different signs"),
        (["$5", "€5"], "different signs"),
        (["1.5", "2,5"], "'2,5'"),
        (["1,2", "3"], "decimal=comma"),
        (["01/02/2024", "03/04/2024"], "dates=dmy"),
        (["13/02/2024", "02/13/2024"], "one order"),
        (["1", "2", "refused"], ""),
        (["1", "None", "-"], ""),
        (["1_0", "10"], ""),
        (["2024-02-30", "2024-02-01"], ""),
    ],
)
def test_cells_in_doubt_stay_as_written(column, cells, note):
    values, type, notes = column(cells)
    assert (values, type) == (cells, "VARCHAR")
    assert note in notes


def test_the_rest_of_the_file_or_an_option_settles_the_decimal_mark(column):
    cells = ["1.200", "45.500"]
    assert column(cells, ";", beside="2,5")[0] == [1200, 45500]
    assert column(cells, ";", beside="2.5")[0] == [1.2, 45.5]
    assert column(cells, ";", decimal="comma")[0] == [1200, 45500]
    assert column(cells, ";", decimal=".")[0] == [1.2, 45.5]
    assert column(cells, ";")[0] == cells
    assert "decimal=comma" in column(cells, "\t")[2]


def test_dates(column):
    february, march = datetime.date(2024, 2, 1), datetime.date(2024, 3, 13)
    assert column(["01/02/2024", "13/03/2024"])[0] == [february, march]
    assert column(["2/1/2024", "3/13/2024"])[0] == [february, march]
    assert column(["1 Feb 2024", "13mar2024"])[0] == [february, march]
    assert column(["01/02/2024"], dates="dmy")[0] == [february]
    assert column(["2024-02-01 10:30:00"])[0] == [datetime.datetime(2024, 2, 1, 10, 30)]


def test_na_in_text_is_missing_unless_it_is_among_codes(column):
    values, _, notes = column(["north", "NA", "None"])
    assert values == ["north", None, "None"]
    assert "read as missing" in notes
    values, _, notes = column(["EU", "NA", "APAC"])
    assert values == ["EU", "NA", "APAC"]
    assert "missing=NA" in notes
    assert column(["EU", "NA"], missing="NA")[0] == ["EU", None]
    assert column(["north", "NA"], missing="")[0] == ["north", "NA"]


def test_missing_and_text_options(column):
    assert column(["1", "-99.0", "refused", "NA"], missing="-99,refused")[0] == [1, *[None] * 3]
    assert column(["1", "-99"], missing=[-99])[0] == [1, None]
    assert column(["1.1", "1.10"], text="X")[0] == ["1.1", "1.10"]


def test_two_spellings_of_a_level_are_pointed_out(column):
    values, _, notes = column(["north", "North"])
    assert values == ["north", "North"]
    assert "'North' and 'north'" in notes
