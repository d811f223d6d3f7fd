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
# A grammar of random expressions, in which N stands for a number and B for a boolean. Operands are
# put in without brackets, so that the parser's precedence of operators decides the value.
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


def random_expression(rng, kind, depth):
    if depth == 0:
        return rng.choice(LEAVES[kind])
    form = rng.choice(FORMS[kind])
    spaced = form.replace("(", "( ").replace(")", " )").replace(",", " ,")
    words = []
    for word in spaced.split():
        if word in FORMS:
            words.append(random_expression(rng, word, rng.randrange(depth // 2, depth)))
        else:
            words.append(word)
    return " ".join(words)


def expressions_with_duckdbs_values(count):
    """So many random expressions that DuckDB accepts, each with its value in every row."""
    con = duckdb.connect()
    con.from_arrow(ROWS).create("t")
    rng = random.Random(1)
    values_by_text = {}
    while len(values_by_text) < count:
        text = random_expression(rng, rng.choice("BBN"), 3)
        try:
            rows = con.execute(f"SELECT {text} FROM t").fetchall()
        except (duckdb.ProgrammingError, duckdb.ConversionException):
            continue
        values_by_text[text] = [value for (value,) in rows]
    return values_by_text


def values(engine, text):
    """What a user's expression gives in every row, when it is run as a fit would run it."""
    sql = Resolver(engine).expression(text, "it").sql
    rows = engine.fetch(f"SELECT id, {sql} AS v FROM ({engine.source.sql}) AS source")
    return rows.sort_by("id")["v"].to_pylist()


@pytest.fixture
def engine(place):
    return open_source(place(ROWS), Workers(1, False), None)


@pytest.mark.extended
def test_generated_expressions(engine, engine_name):
    expected = expressions_with_duckdbs_values(300)
    wrong = []
    refused = []
    for text, duckdbs_values in expected.items():
        try:
            if values(engine, text) != duckdbs_values:
                wrong.append(text)
        except sfx.SfxError:
            refused.append(text)
    assert not wrong
    # Spark does not take a boolean for a number, as DuckDB does.
    assert len(refused) <= (0 if engine_name == "duckdb" else len(expected) / 10), refused


def test_a_literal_is_never_cut_short(engine):
    with pytest.raises(sfx.SfxError, match=r"1 day'\); x"):
        values(engine, "day + INTERVAL '1 day''); x' > day")
    assert values(engine, "day + INTERVAL '1 day 12 hours' > DATE '2020-01-04'")[:3] == [0, 0, 1]
