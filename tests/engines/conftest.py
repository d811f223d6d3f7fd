"""Fixtures that run a test once on DuckDB and once on a real Spark."""

import duckdb
import pytest

from tests.engines.comparing import parquet_files
from tests.engines.servers import LOCAL, start_spark

# Most queries here see a few hundred rows, for which compiling costs more than it gains.
_QUICK_START = {
    f"spark.{process}.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    for process in ("driver", "executor")
}


@pytest.fixture(scope="session")
def spark_on(tmp_path_factory):
    """A function from a master's URL to a Spark session.

    A process can have one Spark at a time, so asking for another master stops the last.
    """
    running = {}

    def session(master):
        if master not in running:
            while running:
                _, earlier_session = running.popitem()
                earlier_session.stop()
            folder = tmp_path_factory.mktemp("spark")
            running[master] = start_spark(folder, master, _QUICK_START)
        return running[master]

    yield session
    for last_session in running.values():
        last_session.stop()


@pytest.fixture
def spark(spark_on):
    return spark_on(LOCAL)


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def engine_name(request):
    return request.param


@pytest.fixture
def place(request, engine_name, tmp_path_factory):
    """A function that writes rows to Parquet files, and opens them on the engine under test."""
    connection = request.getfixturevalue("spark") if engine_name == "spark" else duckdb.connect()

    def write_and_open(rows, files=1):
        folder = parquet_files(rows, tmp_path_factory.mktemp("rows"), files)
        if engine_name == "spark":
            return connection.read.parquet(str(folder))
        return connection.read_parquet(f"{folder}/*.parquet")

    return write_and_open
