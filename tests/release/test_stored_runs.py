"""Runs that earlier releases stored open whole, and survive later writes.

`stored/` has small runs of synthetic data from each release. `../shared` has larger ones.
"""

import gzip
import json
import pickle
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.support import people, shared

STORED = Path(__file__).with_name("stored")
DESTINATIONS = ["runs.duckdb", "runs.sqlite", "lake"]
STORES = [
    ("85c773e", "runs.duckdb"),
    *(("eccc047", name) for name in DESTINATIONS),
    pytest.param("format1.duckdb.gz", "runs.duckdb", marks=pytest.mark.slow),
    *(
        pytest.param("format1_destinations.tar.gz", name, marks=pytest.mark.slow)
        for name in DESTINATIONS
    ),
]
DUCKDB_FILES = [
    ("85c773e", "offer", "1 AS d, 40 AS age, 'north' AS region"),
    ("eccc047", "offer", "1 AS d, 40 AS age, 'north' AS region"),
    *(
        pytest.param(name, "mortgage", "1 black, 0.3 p_irat, 2 ccred", marks=pytest.mark.slow)
        for name in ("format1.duckdb.gz", "format1_destinations.tar.gz")
    ),
]
# These say where a row belongs or where it was put, and are no part of a loaded table.
BOOKKEEPING = {"run", "run_key", "row_order", "analysis", "interest"}


def unpack(archive, folder):
    if archive.endswith(".duckdb.gz"):
        packed = shared(f"released/{archive}").read_bytes()
        (folder / "runs.duckdb").write_bytes(gzip.decompress(packed))
        return
    path = shared(f"released/{archive}") if "." in archive else STORED / f"{archive}.tar.xz"
    with tarfile.open(path) as files:
        files.extractall(folder, filter="data")


def address(path):
    return f"sqlite:///{path}" if path.suffix == ".sqlite" else str(path)


def stored_tables(path):
    """The rows of every table and view, read without the product."""
    if path.suffix == ".duckdb":
        with duckdb.connect(path, read_only=True) as con:
            names = con.sql("SELECT table_name FROM information_schema.tables").fetchall()
            return {n: con.sql(f"FROM sfx.{n}").to_arrow_table().to_pylist() for (n,) in names}
    if path.suffix == ".sqlite":
        with closing(sqlite3.connect(path)) as con:
            con.row_factory = sqlite3.Row
            names = con.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            return {
                name.removeprefix("sfx_"): list(map(dict, con.execute(f'SELECT * FROM "{name}"')))
                for (name,) in names
            }
    tables = {}
    for file in path.glob("[!.]*/*.parquet"):
        tables.setdefault(file.parent.name, []).extend(pq.read_table(file).to_pylist())
    return tables


def comparable(value):
    """SQLite holds a list as JSON, a truth as a number and a time as text."""
    if isinstance(value, str) and value.startswith("["):
        return repr(json.loads(value)) if value.endswith('"]') or value[1].isdigit() else value
    if isinstance(value, bool):
        return str(int(value))
    return str(value).replace("T", " ") if hasattr(value, "year") else str(value)


def in_any_order(rows, columns):
    return sorted([comparable(row[column]) for column in columns] for row in rows)


def file_contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("archive, name", STORES)
def test_every_run_loads_whole(archive, name, tmp_path):
    unpack(archive, tmp_path)
    path = tmp_path / name
    stored, before = stored_tables(path), file_contents(tmp_path)
    runs = sorted({row["run"] for row in stored["runs"]})
    assert len(runs) >= 2
    assert sorted(sfx.runs(address(path)).to_pyarrow()["run"].to_pylist()) == runs
    for run in runs:
        loaded = sfx.load(address(path), run)
        for table in tables_with_rows(stored, run):
            rows = [row for row in stored[table] if row["run"] == run]
            columns = [column for column in rows[0] if column not in BOOKKEEPING]
            if table == "populations":
                rows = without_repeats(rows, ["analysis", *columns])
            found = loaded.tables[table].to_pyarrow().to_pylist()
            assert in_any_order(found, columns) == in_any_order(rows, columns), (run, table)
        for record in loaded.tables["runs"].to_pyarrow().to_pylist():
            assert set(record["notes"]) <= set(loaded.notes)
            assert f"{record['rows_used']:,} rows" in " ".join(str(loaded).split())
            if record["units_table"]:
                rows, found = stored[record["units_table"]], loaded.tables["units"].to_pyarrow()
                columns = [column for column in rows[0] if column not in BOOKKEEPING]
                assert in_any_order(found.to_pylist(), columns) == in_any_order(rows, columns)
        assert loaded.chart().data["values"]
    assert file_contents(tmp_path) == before
    for run in runs:
        assert main(["report", address(path), run, "-o", str(tmp_path / "report.html")]) == 0
        formula = next(row["formula"] for row in stored["runs"] if row["run"] == run)
        assert formula in (tmp_path / "report.html").read_text(encoding="utf-8")


def without_repeats(rows, columns):
    """Both kinds of `ca` store their populations, which load once where they are equal."""
    return list({tuple(row[column] for column in columns): row for row in rows}.values())


def tables_with_rows(stored, run):
    """The tables of results in which a run has rows."""
    names = "spe ape spe_contrast ca_moments ca_dist subpop_stats validation validation_groups"
    names += " targeting variation notes coefficients populations charts runs"
    return [n for n in names.split() if any(row["run"] == run for row in stored.get(n, ()))]


def scores(path, run, new_row):
    with duckdb.connect(path, read_only=True) as con:
        con.execute(f"CREATE TEMP TABLE new AS SELECT {new_row}")
        return con.sql(f"FROM sfx.score_{run}('new')").to_arrow_table().to_pylist()


@pytest.mark.extended
@pytest.mark.parametrize("archive, run, new_row", DUCKDB_FILES)
def test_rows_weights_draws_and_scores_are_copied_whole(archive, run, new_row, tmp_path):
    unpack(archive, tmp_path)
    path, copy = tmp_path / "runs.duckdb", tmp_path / "copy.duckdb"
    stored = stored_tables(path)
    has_weights, has_draws = f"weights_{run}" in stored, bool(stored["draws"])
    sfx.load(path, run).write(run, copy, weights=has_weights, draws=has_draws)
    copied = stored_tables(copy)
    for name in (f"units_{run}", f"weights_{run}", "draws"):
        if rows := stored.get(name):
            assert in_any_order(copied[name], rows[0]) == in_any_order(rows, rows[0]), name
    (scored,), (scored_copy,) = scores(path, run, new_row), scores(copy, run, new_row)
    assert scored["sfx_effect"] is not None and scored.items() <= scored_copy.items()


@pytest.mark.extended
@pytest.mark.parametrize("archive, name", STORES)
def test_a_store_takes_a_new_run_and_loses_nothing(archive, name, tmp_path):
    unpack(archive, tmp_path)
    path = tmp_path / name
    before = stored_tables(path)
    fit = sfx.fit("y ~ d * x", people(), var="d", draws=10)
    for result in (fit.spe(), fit.ca(), fit.subpop()):
        result.write("new", address(path), weights=True, draws=True)
    found = sfx.load(address(path), "new").tables["spe"].to_pyarrow()
    assert found.equals(fit.spe().tables["spe"].to_pyarrow())
    # Without the new run, the views of the latest one are as they were too.
    assert main(["drop", address(path), "new"]) == 0
    after = stored_tables(path)
    for table, rows in before.items():
        columns = rows[0] if rows else ()
        assert in_any_order(after[table], columns) == in_any_order(rows, columns), table


@pytest.mark.parametrize("archive, run, new_row", DUCKDB_FILES)
def test_a_stored_macro_scores_alike_after_a_later_write(archive, run, new_row, tmp_path):
    unpack(archive, tmp_path)
    path = tmp_path / "runs.duckdb"
    before = scores(path, run, new_row)
    sfx.spe("y ~ d * x", people(), var="d", draws=10).write("new", path)
    assert scores(path, run, new_row) == before


def test_pickled_results_open_whole(tmp_path):
    unpack("eccc047", tmp_path)
    stored = stored_tables(tmp_path / "runs.duckdb")
    results = pickle.loads((tmp_path / "results.pickle").read_bytes())
    for result, table in zip(results, ["spe", "ca_moments", "units", "targeting"], strict=True):
        rows = stored["units_offer" if table == "units" else table]
        columns = [column for column in rows[0] if column not in BOOKKEEPING]
        found = result.tables[table].to_pyarrow().to_pylist()
        assert in_any_order(found, columns) == in_any_order(rows, columns), table
        assert "120 rows" in " ".join(str(result).split())
        result.write("again", tmp_path / "again.duckdb", draws=True)
