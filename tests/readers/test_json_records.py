"""JSON Lines and arrays of objects."""

import gzip
import json

import pytest

from sfx_duck.errors import DataError

RECORDS = [{"z": 1, "a/b": "é", "ok": True}, {"a/b": None, "z": 2.5, "late": 2**53 + 1}]
LINES = "\n".join(map(json.dumps, RECORDS))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", LINES),
        ("a.jsonl.gz", gzip.compress(LINES.encode())),
        ("a.json", json.dumps(RECORDS, indent=2).encode("utf-16")),
        ("no_suffix", json.dumps(RECORDS)),
    ],
    ids=range(4),
)
def test_records(load_text, name, content):
    data = load_text(content, name)
    assert list(data.columns.items()) == [
        ("z", [1.0, 2.5]),
        ("a/b", ["é", None]),
        ("ok", [True, None]),
        ("late", [None, 2**53 + 1]),
    ]
    assert not data.notes


def test_late_decimals_and_long_identifiers(load_text):
    big = 10**25 + 1
    data = load_text('{"x": 1, "id": 1}\n' * 25_000 + f'{{"x": 1.5, "id": {big}}}', "a.jsonl")
    assert (data.columns["x"][-1], data.columns["id"][-1]) == (1.5, str(big))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n\n{"a": }\n', "line 3"),
        ('[{"a": 1}, {"a": 2}', "not valid JSON"),
        ("[1, 2]", "Record 1 .* not an object"),
        ('{"a": 1, "a": 2}', "same key twice"),
        ('{"a": {"0": 1, "1": 2}}', "list of rows"),
        ("[]", "list of rows"),
    ],
)
def test_faults_are_named(load_text, content, message):
    with pytest.raises(DataError, match=message):
        load_text(content, "a.json")
