"""Macro calls share a fit while the data is unchanged, and never after."""

import os
import weakref

import duckdb
import pytest

import sfx_duck as sfx
from sfx_duck.plugin import shared_fits
from tests.store.helpers import rows
from tests.support import people

MODEL = "'y ~ d * x', var := 'd', draws := 10"


@pytest.fixture
def con(tmp_path):
    with duckdb.connect(tmp_path / "data.duckdb") as connection:
        connection.from_df(people()).create("p")
        sfx.register(connection)
        yield connection


@pytest.fixture
def fits(monkeypatch):
    """A weak reference to each fit that is made."""
    references = []
    real_fit = shared_fits.fit

    def recording_fit(*arguments, **options):
        fit = real_fit(*arguments, **options)
        references.append(weakref.ref(fit))
        return fit

    monkeypatch.setattr(shared_fits, "fit", recording_fit)
    return references


def afresh(con, sql):
    """The rows from a new registration, which has no fit to reuse."""
    with con.cursor() as other:
        sfx.register(other)
        return rows(other, sql)


@pytest.mark.parametrize("data", ["p", "FROM p JOIN (SELECT id FROM p) USING (id)", "./p.parquet"])
def test_statements_share_one_fit(con, fits, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people().to_parquet("p.parquet")
    call = f"'{data}', 'y ~ d * x + log(z)', var := 'd', draws := 10"
    sql = f"FROM sfx_ca({call}, variables := ['cost'])"
    answers = [
        rows(con, sql),
        rows(con, f"FROM sfx_spe({call}, run := 'r')"),
        rows(con, f"CREATE TABLE other AS FROM sfx_ape({call}); CHECKPOINT; FROM other"),
        rows(con, f"FROM sfx_subpop({call}, run := 'r', write_weights := true)"),
        rows(con, f"FROM sfx_variation({call})"),
    ]
    assert all(answers) and len(fits) == 1
    assert rows(con, "SELECT count(*) FROM sfx.units_r") == [(600,)]
    assert rows(con, sql) == answers[0] == afresh(con, sql)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE p SET y = y + 1e-6 WHERE id = 7",
        "UPDATE p SET cost = 2 * cost",
        "DELETE FROM p WHERE id = 7",
        "CREATE OR REPLACE TABLE p AS FROM p ORDER BY x",
        "ALTER TABLE p RENAME x TO t; ALTER TABLE p RENAME z TO x",
        "ALTER TABLE p RENAME cost TO t; ALTER TABLE p RENAME w TO cost",
        "SET GLOBAL integer_division = true",
    ],
)
def test_a_change_is_never_answered_from_the_old_fit(con, change):
    sql = f"FROM sfx_ca('p', {MODEL}, variables := ['cost'], weights := '1 + id / 100')"
    before = rows(con, sql)
    con.execute(change)
    assert before != rows(con, sql) == afresh(con, sql)


@pytest.mark.parametrize("option", ["subgroup := '{}(x)'", "variables := {{v: '{} (x)'}}"])
@pytest.mark.parametrize("name", ["chosen", "isfinite"])
def test_a_macro_may_be_redefined(con, option, name):
    sql = f"FROM sfx_ca('p', {MODEL}, {option.format(name)})"
    answers = []
    for limit in (0, -1):
        con.execute(f"CREATE OR REPLACE MACRO {name}(x) AS x > {limit}")
        answers.append(rows(con, sql))
    assert answers[0] != answers[1] == afresh(con, sql)


@pytest.mark.parametrize(
    "call",
    [
        f"'FROM p WHERE random() < 0.9', {MODEL}",
        f"'p', {MODEL}, subgroup := 'id < year(current_date)'",
    ],
)
def test_chance_and_the_clock_are_not_shared(con, fits, call):
    for _ in range(2):
        rows(con, f"FROM sfx_ape({call})")
    assert len(fits) == 2


@pytest.mark.parametrize("data", ["rows/0.csv", "rows/*.csv", "rows/"])
def test_a_rewritten_file_is_read_again(con, tmp_path, data):
    path = tmp_path / "rows/0.csv"
    path.parent.mkdir()
    people().to_csv(path, index=False)
    sql = f"FROM sfx_ape('{tmp_path}/{data}', {MODEL})"
    before = rows(con, sql)
    status = path.stat()
    path.write_text(path.read_text().replace(",0.1", ",0.9"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert before != rows(con, sql) == afresh(con, sql)


def test_uncommitted_rows_are_still_refused(con):
    sql = f"FROM sfx_ape('p', {MODEL})"
    rows(con, sql)
    with pytest.raises(duckdb.Error, match="COMMIT"):
        rows(con, f"BEGIN; UPDATE p SET y = 0 WHERE id = 7; {sql}")


def test_few_fits_are_kept_and_none_holds_the_data(con, fits, monkeypatch):
    for seed in (1, 2, 1, 3, 1):
        rows(con, f"FROM sfx_ape('p', {MODEL}, seed := {seed})")
    assert [fit() is not None for fit in fits] == [True, False, True]
    monkeypatch.setattr(shared_fits, "MOST_ANALYSES", 2)
    rows(con, f"FROM sfx_ca('p', {MODEL}, seed := 1)")
    assert [fit() is not None for fit in fits] == [False, False, True]
    con.execute("DROP TABLE p; CHECKPOINT; ATTACH ':memory:' AS m; USE m; DETACH data")


def test_a_refusal_spoils_no_later_call(con):
    sql = f"FROM sfx_subpop('p', {MODEL})"
    before = rows(con, sql)
    with pytest.raises(duckdb.Error, match="absent"):
        rows(con, f"FROM sfx_ca('p', {MODEL}, variables := ['absent'])")
    assert rows(con, sql) == before


def test_notes_and_variation_can_be_selected(con):
    call = "'p', 'z ~ d * x', var := 'd', draws := 50"
    result = sfx.ca("z ~ d * x", people(), var="d", draws=50, u=0.2)
    assert result.warnings
    with pytest.raises(duckdb.Error, match="No analysis has run"):
        rows(con, "FROM sfx_notes()")
    rows(con, f"FROM sfx_ca({call}, u := 0.2)")
    for name in ("notes", "variation"):
        for arguments in ("", f"{call}, analysis := 'ca', u := 0.2"):
            selected = con.sql(f"FROM sfx_{name}({arguments})").to_arrow_table()
            assert selected.to_pylist() == result.tables[name].to_pyarrow().to_pylist()
    rows(con, f"FROM sfx_spe({call}), sfx_subpop({call})")
    assert len(rows(con, "FROM sfx_variation()")) == 1
    assert ("subpop",) in rows(con, "SELECT analysis FROM sfx_notes() WHERE is_warning")
    for arguments, message in [
        (f"{call}, analysis := 'subpopp'", "Did you mean 'subpop'"),
        (f"{call}, u := 0.2", "spe has no argument 'u'"),
        ("analysis := 'ca'", "need the data"),
    ]:
        with pytest.raises(duckdb.Error, match=message):
            rows(con, f"FROM sfx_notes({arguments})")
