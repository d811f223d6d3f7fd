"""Any text gives a result or one of our errors, and never runs a second statement.

For a longer search: SFX_FUZZ_EXAMPLES=2000 pytest tests/test_properties_of_text.py
"""

import os

import duckdb
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sfx_duck as sfx
from tests.support import people

seeded = settings(
    max_examples=int(os.environ.get("SFX_FUZZ_EXAMPLES", "40")),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
COLUMNS = ["d", "x", "z", "g", "ok", "day", "gappy"]
SECOND_STATEMENT = "; CREATE TABLE intruder AS SELECT 1; --"


def grammar(leaves, templates):
    def combine(parts):
        return st.builds(str.format, st.sampled_from(templates), parts, parts)

    return st.recursive(st.sampled_from(leaves), combine, max_leaves=6)


def raw(pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=8).map("".join)


terms = grammar(
    [*COLUMNS, *COLUMNS, "0", "1", "2", "1e999", "'a'", "'2020-01-05'", ".", "TRUE"],
    [
        *(f"{{}} {operator} {{}}" for operator in ["+", "-", "*", ":", "/", "^", "%in%"]),
        *(f"I({{}} {operator} {{}})" for operator in ["+", "*", "/", "^", ">", "==", "&", "|"]),
        *(f"{name}({{}})" for name in ["log", "exp", "sqrt", "abs", "scale", "C", "offset", "bs"]),
        *("({})", "({})^2", "-{}", "I(!{})", "poly({}, 2)", "poly({}, {})", "I({} %in% c({}))"),
    ],
)
predicates = grammar(
    [*COLUMNS, *COLUMNS, "0", "1.5", "NULL", "'a'", "'$.a'", f"'1''{SECOND_STATEMENT}'"],
    [
        *(
            f"{{}} {operator} {{}}"
            for operator in ["+", "/", "//", ">", "=", "AND", "OR", "||", "LIKE", "->", "&", "~"]
        ),
        *(f"{name}({{}})" for name in ["ln", "sum", "year", "length", "isnan", "unnest"]),
        *("({})", "NOT {}", "{} IS NULL", "{} IN ({})", "{}[{}]", "{}::INT", "INTERVAL {} DAY"),
        *("rank() OVER (ORDER BY {})", "avg({}) OVER (PARTITION BY {})", "coalesce({}, {})"),
        *("strftime({}, {})", "date_trunc({1}, {0})", "{{'k': {}}}", "{} AT TIME ZONE {}"),
    ],
)
noise = raw([*COLUMNS, *"y~()`'\";,.=*-+\\\0\ud800", " ", "--", "/*", "$$", "e'", SECOND_STATEMENT])


@pytest.fixture(scope="module")
def attempt():
    con = duckdb.connect(config={"enable_external_access": False})
    con.from_df(people(60)).project(
        "*, w > 1 AS ok, DATE '2020-01-01' + id::INT % 9 AS day, nullif(visits, 0) AS gappy"
    ).create("people")

    def attempt(formula, **options):
        """Whether it gave a result."""
        try:
            result = sfx.ca(formula, con.table("people"), **{"var": "d", "draws": 3} | options)
        except sfx.SfxError:
            result = None
        tables = con.execute("SELECT table_name FROM duckdb_tables() WHERE NOT temporary")
        assert tables.fetchall() == [("people",)]
        return result is not None and "p_robust" in str(result)

    return attempt


def search(check, *strategies):
    """Run `check` on generated arguments. Refusing all of them would prove nothing."""
    results = []

    @seeded
    @given(st.tuples(*strategies))
    def run(arguments):
        results.append(check(*arguments))

    run()
    assert 0 < sum(results) < len(results)


@pytest.mark.extended
def test_formulas_from_the_grammar(attempt):
    def check(outcome, right, var, method):
        outcome = "visits" if method == "poisson" else outcome
        compare = ("a", "b") if var == "g" else None
        return attempt(f"{outcome} ~ {var} + {right}", var=var, compare=compare, method=method)

    methods = st.sampled_from(["ols", "poisson"])
    search(check, st.just("y") | terms, terms, st.sampled_from(COLUMNS), methods)


def test_raw_formulas(attempt):
    starts = st.sampled_from(["", "y ~ d * ", "y ~ d * x"])
    search(lambda start, rest: attempt(start + rest), starts, noise)


@pytest.mark.parametrize("role", ["subgroup", "weights", "variables", "var"])
def test_expressions(attempt, role):
    def check(text):
        return attempt("y ~ d * x", **{role: {"d": text} if role == "var" else text})

    search(check, predicates | noise)


@pytest.mark.parametrize(
    "text",
    [
        "x > 0" + SECOND_STATEMENT,
        "TRUE) AS value FROM people" + SECOND_STATEMENT,
        f"day + INTERVAL '1 day''){SECOND_STATEMENT}' > day",
        f"(g -> '$.\"a'')){SECOND_STATEMENT}\"') IS NULL",
        f"g = e'a\\'){SECOND_STATEMENT}'",
        f"g = $$'){SECOND_STATEMENT}$$",
        f"TRUE /* */ ){SECOND_STATEMENT} */",
    ],
)
def test_quoted_statements_stay_text(attempt, text):
    attempt("y ~ d * x", subgroup=text)


def test_text_that_looks_like_a_statement_is_compared_as_text(attempt):
    assert attempt("y ~ d * x", subgroup=f"g <> 'a''){SECOND_STATEMENT}'")
