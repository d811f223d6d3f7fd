"""A real Spark and a real PostgreSQL, both on loopback."""

import glob
import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import ROOT

# Two threads, and two attempts for each task.
LOCAL = "local[2,2]"


def need(present, what):
    """Skip the test if something is not installed, or fail it in CI, which must have everything."""
    if present:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is absent")
    pytest.skip(f"{what} is absent")


def start_spark(folder, master=LOCAL, settings=None):
    """A classic Spark session whose warehouse is in `folder`."""
    need(importlib.util.find_spec("pyspark"), "The spark extra")
    need(shutil.which("java") or os.environ.get("JAVA_HOME"), "Java")
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    defaults = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.executorEnv.PYTHONPATH": str(ROOT),
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(Path(folder, "warehouse")),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    config = defaults | (settings or {})
    return SparkSession.builder.master(master).config(map=config).getOrCreate()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        _, port = listener.getsockname()
        return port


_CONNECT_SERVER_PROGRAM = """
import sys
from tests.engines.servers import start_spark
start_spark(sys.argv[1], settings={
    "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.connect.grpc.binding.port": sys.argv[2],
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
})
print("ready", flush=True)
sys.stdin.read()
"""


@contextmanager
def connect_server(folder):
    """Gives a client's session. The server is another process, which ends with its input."""
    need(importlib.util.find_spec("grpc"), "Spark Connect's client")
    from pyspark.sql.connect.session import SparkSession

    port = str(free_port())
    command = [sys.executable, "-c", _CONNECT_SERVER_PROGRAM, folder, port]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as server:
        assert b"ready\n" in server.stdout
        session = SparkSession(f"sc://127.0.0.1:{port}")
        # As `builder.remote` does, which refuses where this process has a classic session too.
        os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"
        try:
            yield session
        finally:
            session.stop()
            os.environ.pop("SPARK_CONNECT_MODE_ENABLED", None)


@contextmanager
def session_settings(session, settings):
    """Change a Spark session's settings for the length of a block."""
    earlier = {name: session.conf.get(name, None) for name in settings}
    for name, value in settings.items():
        session.conf.set(name, value)
    try:
        yield
    finally:
        for name, value in earlier.items():
            if value is None:
                session.conf.unset(name)
            else:
                session.conf.set(name, value)


def postgres_programs():
    """The folder of PostgreSQL's programs."""
    # Debian keeps the server's programs off the path.
    debian_initdb = max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default="")
    initdb = shutil.which("initdb") or debian_initdb
    need(initdb, "PostgreSQL")
    return Path(initdb).resolve().parent


@contextmanager
def postgres_server():
    """Gives the arguments to connect with, and the file in which all statements are logged."""
    need(importlib.util.find_spec("psycopg"), "psycopg")
    programs = postgres_programs()
    # PostgreSQL refuses to run as root, and pytest's own folders are closed to other users.
    user = "nobody" if os.geteuid() == 0 else None
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--username=sfx", "--auth=trust", "--no-sync", "-E", "UTF8", "--no-locale")
        # Autovacuum would now and then lock a table, and pass for a write that holds up a reader.
        settings = f"-h 127.0.0.1 -p {port} -k '' -F -c log_statement=all -c autovacuum=off"
        run("pg_ctl", "start", "--wait", "-l", f"{folder}/log", "-o", settings)
        try:
            address = {"host": "127.0.0.1", "port": port, "user": "sfx", "database": "postgres"}
            yield address, Path(folder, "log")
        finally:
            run("pg_ctl", "stop", "--wait", "-m", "immediate")
