"""What a later write keeps of a stored run."""

import duckdb
import pytest

import sfx_duck as sfx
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
