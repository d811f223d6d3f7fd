"""Two fits, and a DuckDB file that holds a run of the first."""

import shutil

import duckdb
import pytest

import sfx_duck as sfx
from tests.support import people


@pytest.fixture(scope="session")
def fit():
    return sfx.fit("y ~ d * (x + g) + z", people(), var="d", weights="w", draws=20)


@pytest.fixture(scope="session")
def other_fit():
    return sfx.fit("y ~ d * x", people(), var="d", draws=20)


@pytest.fixture(scope="session")
def results(fit):
    return {"spe": fit.spe(), "ca": fit.ca(), "subpop": fit.subpop(u=0.2)}


@pytest.fixture(scope="session")
def original(tmp_path_factory, results):
    """A file with the run 'first', which holds three analyses, their draws and the weights."""
    path = tmp_path_factory.mktemp("store") / "original.duckdb"
    with duckdb.connect(path) as con:
        for result in results.values():
            result.write("first", con, weights=True, draws=True)
    return path


@pytest.fixture
def path(original, tmp_path):
    """A copy of `original` that a test may change."""
    return shutil.copy(original, tmp_path / "runs.duckdb")


@pytest.fixture
def con(path):
    """A connection to that copy."""
    with duckdb.connect(path) as connection:
        yield connection
