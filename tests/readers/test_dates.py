"""Dates and times in text files."""

import datetime

import pytest

MOMENTS = [
    datetime.datetime(2023, 10, 3, 0, 5, 9, 250_000),
    datetime.datetime(1999, 9, 25, 12, 30, 0),
    datetime.datetime(2024, 2, 29, 23, 59, 58),
    *(datetime.datetime(2020, month, 1, 9) for month in range(1, 13)),
]
DAYS = ["%-m/%-d/%y", "%d/%m/%y", "%d.%m.%y", "%d.%m.%Y", "%m-%d-%Y", "%Y/%-m/%-d", "%Y-%m-%d"]
DAYS += ["%d-%b-%y", "%d%b%Y", "%-d %B %Y", "%b %-d, %Y", "%A, %B %d, %Y", "%a, %d %b %Y"]
CLOCKS = ["", " %-H:%M", " %I:%M:%S %p", ":%H:%M:%S", "T%H:%M:%S.%fZ", " %H:%M:%S UTC"]
CLOCKS += [", %-I:%M%p", " %H:%M:%S+00"]


def as_tsv(columns):
    names = [f"c{position}" for position in range(len(columns))]
    rows = [names, *zip(*columns, strict=True)]
    return "".join("\t".join(row) + "\n" for row in rows)


def written_moments(day_format, time_format):
    """MOMENTS as text. Not every strftime knows "%-d", so leading zeros are removed by hand."""
    cells = []
    for moment in MOMENTS:
        cell = moment.strftime((day_format + time_format).replace("%-", "%"))
        if "%-" in day_format:
            cell = cell.lstrip("0").replace("/0", "/").replace(" 0", " ")
        cells.append(cell)
    return cells


@pytest.mark.parametrize("day", DAYS)
def test_spellings_agree_with_pythons_parser(load_text, day):
    columns = [written_moments(day, clock) for clock in CLOCKS]
    data = load_text(as_tsv(columns))
    for clock, cells, values in zip(CLOCKS, columns, data.columns.values(), strict=True):
        strptime_format = (day + clock).replace("%-", "%")
        expected = [datetime.datetime.strptime(cell, strptime_format) for cell in cells]
        if not clock:
            expected = [moment.date() for moment in expected]
        assert values == expected, day + clock
    assert ("1969 to 2068" in data.notes) == ("%y" in day)


def test_capitals_and_missing_cells(load_text):
    data = load_text("t,n\n03OCT23:10:30:00,1\n.,2\n04SEP23,3\n")
    moments = [datetime.datetime(2023, 10, 3, 10, 30), None, datetime.datetime(2023, 9, 4)]
    assert data.columns["t"] == moments


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["1/2/23 10:30", "3/4/23 9:00"], "dates=dmy"),
        (["23-01-15", "23-01-16"], "'23-01-15' is no date"),
        (["2024-01-31 10:30:00-08:00"], "offset"),
        (["2024-01-31", "2024-02-01", "unknown"], "'unknown' is no date"),
        (["2024-01-31", "1/31/2024"], "'1/31/2024' is no date"),
        (["Jan-23", "Feb-23"], "is no date"),
    ],
)
def test_dates_that_stay_text_say_so(load_text, cells, note):
    data = load_text(as_tsv([cells, ["1"] * len(cells)]))
    assert data.columns["c0"] == cells
    assert "Kept 'c0' as text" in data.notes and note in data.notes


def test_other_text_gets_no_remark(load_text):
    columns = [["Decile 1", "Market 12"], ["555-123-4567", "10.1.12.3"], ["May", "June"], "12"]
    assert not load_text(as_tsv(columns)).notes
