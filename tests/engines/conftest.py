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
    """A process can have one Spark at a time, so asking for another master stops the last."""
    running = {}

    def session(master):
        if master not in running:
            while running:
                running.popitem()[1].stop()
            folder = tmp_path_factory.mktemp("spark")
            running[master] = start_spark(folder, master, _QUICK_START)
        return running[master]

    yield session
    for last in running.values():
        last.stop()


@pytest.fixture
def spark(spark_on):
    return spark_on(LOCAL)


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def engine_name(request):
    return request.param


@pytest.fixture
def place(request, engine_name, tmp_path_factory):
    """Hands rows to the engine under test, as so many Parquet files."""
    connection = request.getfixturevalue("spark") if engine_name == "spark" else duckdb.connect()

    def placed(rows, files=1):
        folder = parquet_files(rows, tmp_path_factory.mktemp("rows"), files)
        if engine_name == "spark":
            return connection.read.parquet(str(folder))
        return connection.read_parquet(f"{folder}/*.parquet")

    return placed
