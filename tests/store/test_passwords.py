"""No message, file name or stored value holds a password, however a connection is written."""

import os
import traceback
from pathlib import Path

import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from sfx_duck.passwords import is_connection_text, without_passwords

# None of these is a URL that we connect to. Each password has the words alpha7 and omega9.
CONNECTIONS = [
    "host=db user=me password=alpha7;omega9",
    "host=/run/postgresql/ password = 'alpha7 \\' omega9' user=me",
    "Driver={PostgreSQL};Server=db;Uid=me;Pwd={alpha7; omega9};",
    "Server=db; User Id=me; Password=alpha7 omega9; Database=shop",
    "PWD=alpha7 omega9;DSN=shop",
    "jdbc:postgresql://db/shop?user=me&password=alpha7omega9",
    "jdbc:sqlserver://db;user=me;password=alpha7omega9",
    "jdbc:oracle:thin:me/alpha7omega9@db:1521:shop",
    "postgres:/me:alpha7@omega9@db/shop",
    "postgres//me:alpha7/omega9@db/shop",
    " postgres://me:alpha7omega9@db/shop",
    "postgress://me:alpha7omega9@db/shop",
    "me:alpha7omega9@tcp(db)/",
    "md:shop?motherduck_token=alpha7omega9",
    "sqlite://password=alpha7omega9",
    Path("postgres://me:alpha7omega9@db"),
]


def assert_hidden(said):
    assert "alpha7" not in said and "omega9" not in said


@pytest.mark.parametrize("given", CONNECTIONS, ids=range(len(CONNECTIONS)))
def test_every_verb_refuses_without_the_password(given, results, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    verbs = [
        lambda: results["spe"].write("r", given),
        lambda: results["spe"].report(given),
        lambda: sfx.fit("y ~ d", str(given).replace("://", ":/"), var="d"),
        lambda: sfx.load(given, "r"),
        lambda: sfx.runs(given),
        lambda: sfx.drop(given, "r"),
    ]
    for verb in verbs:
        with pytest.raises(sfx.SfxError) as caught:
            verb()
        assert_hidden("".join(traceback.format_exception(caught.value)))
    word = str(given)
    for line in (
        ["sql", word, "-c", "SELECT 1"],
        ["sql", ":memory:", "-c", "SELECT absent('{}')".format(word.replace("'", "''"))],
        ["export", "runs.duckdb", "-o", word],
        ["spe", word, "y ~ d", "--var", "d", "--table", "t"],
    ):
        assert main(line) == 1
        assert_hidden("".join(capsys.readouterr()))
    assert os.listdir() == []


@pytest.mark.parametrize("given", CONNECTIONS, ids=range(len(CONNECTIONS)))
def test_any_message_that_quotes_it_hides_the_password(given):
    assert_hidden(str(sfx.DataError(f"There is no file {str(given)!r}. Check the path.")))


@pytest.mark.parametrize(
    "path", ["user=me.duckdb", "host=a/runs/", "me@home.duckdb", "C:\\me@corp\\r.duckdb", "10:30/"]
)
def test_an_odd_path_is_still_a_path(path):
    assert not is_connection_text(path)
    assert without_passwords(f"No {path!r}.") == f"No {path!r}."


def test_users_sql_is_left_alone():
    sql = "FROM t WHERE pass=1 AND key = 'a' AND email = 'me@corp' AND x::TEXT = 'a@b'"
    assert without_passwords(sql, sql) == sql
