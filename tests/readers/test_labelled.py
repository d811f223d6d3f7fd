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
    found = con.sql(f"SELECT x0, x1, x2, x3 FROM ({query})").fetchall()
    assert [row[0] for row in found] == list(range(rows))
    assert found[-1][1:] == (2.5, 7, datetime.date(2020, 1, 15))


def test_files_are_stacked_only_if_their_labels_agree(survey, load):
    write, glob = getattr(pyreadstat, f"write_{survey.suffix[1:]}"), survey.with_stem("*")
    wave = FRAME[FRAME.columns[::-1]].assign(educ=4.0)
    write(wave, str(survey.with_stem("wave")), variable_value_labels=LABELS)
    data = load(glob)
    assert data.columns["educ"] == ["high", "low", "it's mid", *["unused"] * 3]
    assert data.columns["wage"] == [1.5, None, 2] * 2

    write(wave, str(survey.with_stem("wave")), variable_value_labels=LABELS | {"educ": {4: "low"}})
    with pytest.raises(DataError, match=r"'educ' has different value labels.*codes=educ"):
        load(glob)
    assert load(glob, codes="educ").columns["educ"] == [3, 1, 2, 4, 4, 4]
