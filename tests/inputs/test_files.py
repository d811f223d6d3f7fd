"""Each file format, and CSV as spreadsheets save it, gives the clean table's result."""

import functools

import pandas as pd
import pyreadstat
import pytest

import sfx_duck as sfx
from tests.inputs.outcomes import FORMULA, assert_same
from tests.inputs.writers import WRITERS
from tests.support import numbers, people

DATA = people(200).round(4).assign(x=lambda f: f.x.where(f.id % 50 > 0))
DATA["g"] = DATA.g.replace("b", "bé")


def as_saved(**options):
    """A writer of CSV with these options of pandas."""
    return lambda frame, path: frame.to_csv(path, index=False, **options)


def with_a_title_and_padding(frame, path):
    lines = frame.to_csv(index=False, na_rep=".").replace(",", " , ").splitlines()
    path.write_text("\r\n".join(["Survey of 2024", "", *lines[:9], "", *lines[9:], ""]), "utf-8")


def with_value_labels(frame, path):
    codes, levels = pd.factorize(frame.g, sort=True)
    pyreadstat.write_sav(
        frame.assign(g=codes, x=frame.x.fillna(-99)),
        str(path),
        variable_value_labels={"g": dict(enumerate(levels)), "d": {0: "without", 1: "with"}},
        missing_ranges={"x": [-99]},
    )


FILES = {f"clean.{suffix}": write for suffix, write in WRITERS.items()} | {
    "marked.csv": as_saved(encoding="utf-8-sig", na_rep="NA"),
    "wide.txt": as_saved(encoding="utf-16", sep="\t"),
    "european.csv": as_saved(encoding="cp1252", sep=";", decimal=","),
    "deflated.zip": as_saved(compression={"method": "zip", "archive_name": "a.csv"}),
    "titled.csv": with_a_title_and_padding,
    "labelled.sav": with_value_labels,
}


def curve(data):
    return numbers(
        sfx.spe(FORMULA, data, var="d", weights="w", subgroup="g <> 'bé'", draws=8), "spe"
    )


@functools.cache
def plain_curve():
    return curve(DATA)


@pytest.mark.every_case_is_quick
@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_result_of_the_table(name, tmp_path):
    FILES[name](DATA, tmp_path / name)
    assert_same(curve(tmp_path / name), plain_curve())


def test_a_partitioned_folder(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["g"])
    assert_same(curve(tmp_path), curve(DATA.sort_values(["g", "id"])))


def test_a_stored_index_is_no_regressor(tmp_path):
    frame = DATA[["y", "d", "z"]].sort_values("y", ignore_index=True).query("z > -1")
    frame.to_parquet(tmp_path / "a.parquet")
    from_file = sfx.spe("y ~ .", tmp_path / "a.parquet", var="d", draws=8)
    from_frame = sfx.spe("y ~ .", frame, var="d", draws=8)
    assert_same(numbers(from_file, "spe"), numbers(from_frame, "spe"))


def test_what_a_reader_did_reaches_the_notes(tmp_path):
    with_a_title_and_padding(DATA, tmp_path / "a.csv")
    notes = " ".join(sfx.spe(FORMULA, tmp_path / "a.csv", var="d", draws=2).notes)
    assert "'Survey of 2024'" in notes
    assert "Dropped 4 of 200 rows for missing values: 'x' in 4" in notes
