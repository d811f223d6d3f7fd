"""An expression has the value that DuckDB itself gives its text, on every engine."""

import datetime
import random

import duckdb
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.sample.columns.resolver import Resolver

ROWS = pa.table(
    {
        "id": range(24),
        "k": [n * 7 % 9 + 1 for n in range(24)],
        "m": [None if n % 5 == 0 else n % 4 - 1 for n in range(24)],
        "g": [[None, "a", "b", "ab"][n % 4] for n in range(24)],
        "ok": [[True, False, None][n % 3] for n in range(24)],
        "day": [datetime.date(2020, 1, 1 + n) for n in range(24)],
    }
)
# Parts are joined without brackets, so that the reader's ranking of operators decides.
LEAVES = {"N": ["id", "K", "m", '"m"', "2", "3"], "B": ["ok", "g LIKE 'a%'", "k > 4"]}
FORMS = {
    "N": [
        *("N + N", "N - N", "N * N", "N % N", "N // N", "- N", "(N)", "mod(N, N)", "abs(N)"),
        *("coalesce(N, N)", "CASE WHEN B THEN N ELSE N END", "if(B, N, N)", "(N & N)", "(N | N)"),
        *("xor(N, N)", "(B)::INT", "greatest(N, N)", "length(g || N)", "N /* N */"),
    ],
    "B": [
        *("N > N", "N = N", "N <> N", "N <= N", "B AND B", "B OR B", "NOT B", "(B)", "N IS NULL"),
        *("B IS NULL", "B IS NOT NULL", "B IS TRUE", "B IS NOT FALSE", "N IN (N, N)", "B = B"),
        *("N NOT IN (1, 2)", "N BETWEEN N AND N", "N NOT BETWEEN N AND N", "g NOT LIKE 'a%'"),
        *("N IS DISTINCT FROM N", "N / 7 > N", "N ^ 2 > N", "g || 'b' = 'ab'"),
    ],
}


def generated(rng, kind, depth):
    if not depth:
        return rng.choice(LEAVES[kind])
    form = rng.choice(FORMS[kind]).replace("(", "( ").replace(")", " )").replace(",", " ,")
    return " ".join(
        generated(rng, word, rng.randrange(depth // 2, depth)) if word in FORMS else word
        for word in form.split()
    )


def evaluated_by_duckdb(count):
    con, rng, found = duckdb.connect(), random.Random(1), {}
    con.from_arrow(ROWS).create("t")
    while len(found) < count:
        text = generated(rng, rng.choice("BBN"), 3)
        try:
            found[text] = [v for (v,) in con.execute(f"SELECT {text} FROM t").fetchall()]
        except (duckdb.ProgrammingError, duckdb.ConversionException):
            continue
    return found


def values(engine, text):
    sql = Resolver(engine).expression(text, "it").sql
    rows = engine.fetch(f"SELECT id, {sql} AS v FROM ({engine.source.sql}) AS source")
    return rows.sort_by("id")["v"].to_pylist()


@pytest.fixture
def engine(place):
    return open_source(place(ROWS), Workers(1, False), None)


def test_generated_expressions(engine, engine_name):
    expected, wrong, refused = evaluated_by_duckdb(300), [], []
    for text, right in expected.items():
        try:
            wrong += [text] * (values(engine, text) != right)
        except sfx.SfxError:
            refused.append(text)
    assert not wrong
    # Spark does not take a boolean for a number, as DuckDB does.
    assert len(refused) <= (0 if engine_name == "duckdb" else len(expected) / 10), refused


def test_a_literal_is_never_cut_short(engine):
    with pytest.raises(sfx.SfxError, match=r"1 day'\); x"):
        values(engine, "day + INTERVAL '1 day''); x' > day")
    assert values(engine, "day + INTERVAL '1 day 12 hours' > DATE '2020-01-04'")[:3] == [0, 0, 1]
