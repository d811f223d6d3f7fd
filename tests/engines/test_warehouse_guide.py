"""The commands of docs/warehouse.md on a real server, for two nights, as a user would run them."""

import itertools
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.engines.servers import postgres_programs, postgres_server
from tests.support import ROOT

pytestmark = pytest.mark.postgres

PAGE = (ROOT / "docs/warehouse.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
PAGES_URL = "postgres://analyst@localhost/shop"
DASHBOARD = """
SELECT (SELECT min(rows_used) FROM offer_answers), (SELECT count(*) FROM offer_answers),
    (SELECT count(*) FROM offer_by_tenure),
    (SELECT count(*) - count(DISTINCT id) FROM offer_targets),
    (SELECT count(*) > 100 FROM offer_targets)
"""
NEW_ROW = (
    "INSERT INTO {table} SELECT (jsonb_populate_record(old, %s)).* FROM {table} AS old LIMIT 1"
)


@pytest.fixture
def connect():
    """From a role's name to a new connection to the page's database."""
    with postgres_server() as (address, _):
        import psycopg

        def as_role(role, database="shop"):
            url = "postgres://{role}@{host}:{port}/{name}".format(
                role=role, name=database, **address
            )
            return psycopg.connect(url, autocommit=True)

        with as_role(address["user"], address["database"]) as admin:
            admin.execute("CREATE ROLE analyst LOGIN CREATEROLE")
            admin.execute("CREATE DATABASE shop OWNER analyst")
            admin.execute("ALTER DATABASE shop SET lock_timeout = '1ms'")  # to wait is to fail
            admin.execute("ALTER ROLE analyst SET lock_timeout = 0")
        yield as_role


@contextmanager
def repeating(action):
    """Do something over and over while a block runs. Gives the list of its results."""
    results, stop = [], threading.Event()

    def repeat():
        while not stop.wait(0.05):
            results.append(action())
        results.append(action())

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(repeat)
        try:
            yield results
        finally:
            stop.set()
        job.result()


def words(text):
    return " ".join(text.split())


def test_two_nights_of_the_guide(connect, tmp_path):
    """Rows arrive all the while, and the dashboard reads as soon as it has its views."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    analyst = connect("analyst")
    url = f"postgres://analyst@{analyst.info.host}:{analyst.info.port}/shop"
    path = os.pathsep.join([str(Path(sys.executable).parent), str(postgres_programs())])
    environment = os.environ | {"DB": url, "PATH": path + os.pathsep + os.environ["PATH"]}
    ids = itertools.count(20_000)

    def run(language, block):
        command = (
            ["psql", "-X", "-v", "ON_ERROR_STOP=1", url] if language == "sql" else ["sh", "-e"]
        )
        done = subprocess.run(
            command,
            input=block.replace(PAGES_URL, url),
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 and not done.stderr, done.stderr
        return done.stdout

    def arrive(region):
        for table in ("customers", "new_customers"):
            changes = f'{{"id": {next(ids)}, "region": "{region}"}}'
            analyst.execute(NEW_ROW.format(table=table), [changes])

    # The first night is the page from top to bottom. Rows from the US change none of its output.
    printed = run(*BLOCKS[0])
    with repeating(lambda: arrive("US")):
        for language, block in BLOCKS[1:]:
            if language == "text":
                assert words(block) in words(printed), printed
            else:
                printed = run(language, block)
    (tmp_path / "offer.html").unlink()

    analyst.execute(
        "ALTER TABLE customers ADD email text; ALTER TABLE new_customers ADD email text"
    )
    nightly = [block for _, block in BLOCKS if block.startswith("sfx-duck")]
    assert len(nightly) == 2
    with connect("dashboard") as dashboard, analyst:
        with (
            repeating(lambda: dashboard.execute(DASHBOARD).fetchall()[0]) as seen,
            repeating(lambda: arrive("EU")),
        ):
            run("sh", "".join(nightly))
        (newest,) = analyst.execute("SELECT max(id) FROM scored_customers").fetchall()[0]
        (source,) = analyst.execute("SELECT source FROM sfx.run_info").fetchall()[0]

    rows_used = [row[0] for row in seen]
    assert rows_used == sorted(rows_used) and len(set(rows_used)) == 2
    assert {row[1:] for row in seen} == {(5, 5, 0, True)}
    assert newest > 20_000 and (tmp_path / "offer.html").stat().st_size
    assert source == f"customers in {url}, where region = 'EU'"
