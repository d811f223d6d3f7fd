"""Stata, SPSS and SAS files: value labels, missing codes, dates and chunks."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sfx_duck.errors import DataError
from sfx_duck.readers import open_file
from sfx_duck.readers.labelled import CHUNK_CELLS

FRAME = pd.DataFrame(
    {"educ": [3.0, 1, 2], "age": [30.0, 99, 41], "wage": [1.5, None, 2], "town": ["Å", "", "B"]}
)
LABELS = {"educ": {3: "high", 1: "low", 2: "it's mid", 4: "unused"}, "age": {99: "99 or more"}}


@pytest.fixture(params=["dta", "sav"])
def survey(request, tmp_path):
    path = tmp_path / f"survey.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(FRAME, str(path), variable_value_labels=LABELS)
    return path


def test_labels_become_levels_in_code_order(survey, load):
    data = load(survey)
    assert data.columns == {
        "educ": ["high", "low", "it's mid"],
        "age": [30, 99, 41],
        "wage": [1.5, None, 2],
        "town": ["Å", None, "B"],
    }
    assert data.types["educ"] == "ENUM('low', 'it''s mid', 'high')"
    assert data.types["age"] == "BIGINT"
    assert "99 is '99 or more'" in data.notes


def test_codes_and_missing_options(survey, load):
    assert load(survey, codes="educ").columns["educ"] == [3, 1, 2]
    assert load(survey, codes="all", missing="99").columns["age"] == [30, None, 41]


def test_a_file_that_is_cut_short_is_refused(tmp_path, load):
    for suffix in ("dta", "sav"):
        path = tmp_path / f"cut.{suffix}"
        getattr(pyreadstat, f"write_{suffix}")(pd.DataFrame({"x": np.arange(999.0)}), str(path))
        path.write_bytes(path.read_bytes()[:-800])
        with pytest.raises(DataError):
            load(path)


def test_spss_missing_codes_and_shared_labels(tmp_path, load):
    pyreadstat.write_sav(
        pd.DataFrame({"q": [1.0, 2, 9, -5]}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"q": {1: "same", 2: "same", 9: "refused"}},
        missing_ranges={"q": [9, {"lo": -9, "hi": -1}]},
    )
    data = load(tmp_path / "a.sav")
    assert data.columns["q"] == ["same (1)", "same (2)", None, None]
    assert "missing codes declared for 'q'" in data.notes


def test_stata_extended_missing_values(tmp_path, load):
    frame = pd.DataFrame({"x": pd.Series([1.5, "a"], dtype=object)})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), missing_user_values={"x": ["a"]})
    assert load(tmp_path / "a.dta").columns["x"] == [1.5, None]


def test_sas_transport(tmp_path, load):
    pyreadstat.write_xport(FRAME[["age", "wage"]], str(tmp_path / "a.xpt"))
    assert load(tmp_path / "a.xpt").columns == {"age": [30, 99, 41], "wage": [1.5, None, 2]}


@pytest.mark.extended
def test_later_chunks_count_as_much_as_the_first(tmp_path, con):
    width = 100
    rows = CHUNK_CELLS // width + 1
    frame = pd.DataFrame(np.ones((rows, width))).add_prefix("x")
    frame["x0"] = np.arange(rows)
    frame.loc[rows - 1, ["x1", "x2"]] = [2.5, 7]
    frame["x3"] = pd.to_datetime([None] * (rows - 1) + ["2020-01-15"])
    frame.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        convert_dates={"x3": "td"},
        value_labels={"x2": {1: "one"}},
    )
    query = open_file(con, tmp_path / "a.dta").query
    loaded = con.sql(f"SELECT x0, x1, x2, x3 FROM ({query})").fetchall()
    assert [row[0] for row in loaded] == list(range(rows))
    assert loaded[-1][1:] == (2.5, 7, datetime.date(2020, 1, 15))


def test_files_are_stacked_only_if_their_labels_agree(survey, load):
    write = getattr(pyreadstat, f"write_{survey.suffix[1:]}")
    glob = survey.with_stem("*")
    wave = FRAME[FRAME.columns[::-1]].assign(educ=4.0)
    write(wave, str(survey.with_stem("wave")), variable_value_labels=LABELS)
    data = load(glob)
    assert data.columns["educ"] == ["high", "low", "it's mid", *["unused"] * 3]
    assert data.columns["wage"] == [1.5, None, 2] * 2

    write(wave, str(survey.with_stem("wave")), variable_value_labels=LABELS | {"educ": {4: "low"}})
    with pytest.raises(DataError, match=r"'educ' has different value labels.*codes=educ"):
        load(glob)
    assert load(glob, codes="educ").columns["educ"] == [3, 1, 2, 4, 4, 4]


def test_the_advice_on_a_labelled_code_names_its_column(tmp_path, load):
    frame = pd.DataFrame({"age": [77.0, 30], "days": [77.0, 3]})
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels={"days": {77: "Don't know"}})
    assert "missing=days:77." in load(path).notes
    assert load(path, missing="days:77").columns == {"age": [77, 30], "days": [None, 3]}


@pytest.mark.parametrize("suffix", ["dta", "sav", "xport"])
def test_dates_and_times(tmp_path, load, suffix):
    columns = {
        "day": [datetime.date(1950, 3, 1), None, datetime.date(2024, 2, 29)],
        "moment": [datetime.datetime(1950, 3, 1, 1, 2, 3), None, datetime.datetime(2024, 2, 29)],
        "clock": [datetime.time(1, 2, 3), None, datetime.time(23, 59)],
    }
    path = tmp_path / f"a.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(pd.DataFrame(columns, dtype=object), str(path))
    assert load(path, format="stata" if suffix == "dta" else None).columns == columns


def test_one_impossible_date_is_missing(tmp_path, load):
    frame = pd.DataFrame({"seen": [86_400.5, 7e12, 1e300]})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_format={"seen": "DATETIME20"})
    data = load(tmp_path / "a.sav")
    assert data.columns["seen"] == [datetime.datetime(1582, 10, 15, 0, 0, 0, 500_000), None, None]
    assert "In 'seen', read 2 dates" in data.notes


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(tmp_path, load, version):
    path = tmp_path / "a.xpt"
    stored = []
    for name, column in (("ONE", "age"), ("TWO", "educ")):
        pyreadstat.write_xport(
            FRAME[[column]], str(path), table_name=name, file_format_version=version
        )
        stored.append(path.read_bytes())
    library_header_bytes = 240
    path.write_bytes(stored[0] + stored[1][library_header_bytes:])
    with pytest.raises(DataError, match=r"'ONE', 'TWO'.*member="):
        load(path)
    assert load(path, member="one").columns == {"age": [30, 99, 41]}
    assert load(path, member="TWO").columns == {"educ": [3, 1, 2]}


def test_a_transport_file_that_ends_inside_a_row(tmp_path, load):
    pyreadstat.write_xport(pd.DataFrame({"x": np.ones(20), "y": 2.0}), str(tmp_path / "a.xpt"))
    (tmp_path / "a.xpt").write_bytes((tmp_path / "a.xpt").read_bytes()[:-8])
    with pytest.raises(DataError, match="cut short"):
        load(tmp_path / "a.xpt")


@pytest.mark.parametrize(
    ("kind", "options"),
    [("xport", {}), ("sav", {"row_compress": True}), ("sav", {"compress": True})],
)
def test_no_row_is_parsed_twice(tmp_path, load, monkeypatch, kind, options):
    frame = pd.DataFrame({"x": np.arange(1001.0), "s": ["a", "", "ccc"] * 333 + ["", "z"]})
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "a"), **options)
    read = getattr(pyreadstat, f"read_{kind}")
    rows_parsed = []

    def counting(source, **settings):
        rows, meta = read(source, **settings)
        rows_parsed.append(settings.get("row_offset", 0) + len(rows))
        return rows, meta

    monkeypatch.setattr(pyreadstat, f"read_{kind}", counting)
    monkeypatch.setattr("sfx_duck.readers.labelled.CHUNK_CELLS", 200)
    assert load(tmp_path / "a").columns == {
        "x": list(range(1001)),
        "s": [value or None for value in frame.s],
    }
    assert sum(rows_parsed) == 1001
    if kind == "xport":
        assert max(rows_parsed) == 100


@pytest.mark.parametrize("rows", [0, 1, 9, 10, 11, 14])
def test_the_padding_of_a_transport_file_is_no_row(tmp_path, load, monkeypatch, rows):
    monkeypatch.setattr("sfx_duck.readers.labelled.CHUNK_CELLS", 3)
    pyreadstat.write_xport(pd.DataFrame({"x": np.arange(float(rows))}), str(tmp_path / "a.xpt"))
    assert load(tmp_path / "a.xpt").columns == {"x": list(range(rows))}


def test_labels_of_text_and_columns_of_any_name(tmp_path, load):
    # The reader's query uses these three names for columns that it makes.
    frame = pd.DataFrame(
        {"code": ["b", "a", ""], "position": [1.0, 2, None], "number": [0.5, 1, 2]}
    )
    labels = {"code": {"a": "one", "b": "two"}, "position": {1: "yes", 2: "no"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    expected = {
        "code": ["two", "one", None],
        "position": ["yes", "no", None],
        "number": [0.5, 1, 2],
    }
    assert load(tmp_path / "a.sav").columns == expected
