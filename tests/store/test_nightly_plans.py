"""What a later write keeps of a stored run."""

import duckdb
import pytest

import sfx_duck as sfx
from sfx_duck.store import open_destination
from tests.support import people

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore:Run 'r' held")]


@pytest.fixture(scope="module")
def fit():
    return sfx.fit("y ~ d * x", people(200), var="d", draws=5, threads=1)


def analyses(connection):
    return connection.sql("SELECT analyses FROM sfx.run_info").fetchall()[0][0]


def test_a_run_from_before_an_option_is_the_same_fit(fit):
    connection = duckdb.connect()
    fit.spe().write("r", connection)
    connection.execute("UPDATE sfx.runs SET scale = NULL")
    fit.ca().write("r", connection)
    assert analyses(connection) == "spe, ca"


@pytest.mark.parametrize("into", ["runs.duckdb", "runs/", "sqlite://runs.sqlite"])
def test_a_study_leaves_nothing_of_the_last_one(fit, into, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.study(analyses=["segments", "subpop"]).write("r", into)
    tonight = fit.study(analyses=["segments"])
    with pytest.warns(UserWarning, match="held 'subpop'"):
        tonight.write("r", into, replace=True)
    assert set(sfx.load(into, "r").tables) == set(tonight.tables)
    with open_destination(into, "read") as destination:
        assert not destination.has_rows("subpop_stats", "r")


def test_a_plain_curve_takes_the_studys_answers_with_it(fit):
    connection = duckdb.connect()
    fit.study(analyses=["subpop"]).write("r", connection)
    fit.ca().write("r", connection)
    assert len(connection.table("sfx.answers")) > 0
    fit.spe().write("r", connection, replace=True)
    assert len(connection.table("sfx.answers")) == 0
    assert analyses(connection) == "spe, ca, subpop"
    fit.study(analyses=[]).write("r", connection, replace=True)
    assert analyses(connection) == "spe" and len(connection.table("sfx.units_r")) == 0
