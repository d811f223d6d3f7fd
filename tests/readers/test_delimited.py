"""CSV: encodings, delimiters, headers, footers and faulty lines."""

import bz2
import datetime
import gzip

import pytest

from sfx_duck.errors import DataError

CLEAN = """name,wage,age,union,hired
José,12.5,34,true,2020-01-15
"Smith, Ann",1234.75,51,false,2019-03-02
Zoë,,28,true,2021-11-30
"""
COLUMNS = {
    "name": ["José", "Smith, Ann", "Zoë"],
    "wage": [12.5, 1234.75, None],
    "age": [34, 51, 28],
    "union": [True, False, True],
    "hired": [datetime.date(2020, 1, 15), datetime.date(2019, 3, 2), datetime.date(2021, 11, 30)],
}
TYPES = {"name": "VARCHAR", "wage": "DOUBLE", "age": "BIGINT", "union": "BOOLEAN", "hired": "DATE"}
HEADER, BODY = CLEAN.split("\n", 1)


def separated(delimiter):
    return CLEAN.replace(",", delimiter).replace(f"Smith{delimiter}", "Smith,")


# Other ways to write CLEAN, by a description.
SILENT = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": separated("\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "semicolons": separated(";"),
    "pipes": separated("|"),
    "aligned with spaces": separated("   ").replace("Zoë   ", "Zoë   NA"),
    "sep line": "sep=;\n" + separated(";"),
    "padding": separated("  ,  "),
    "blank lines": f"\n\n{HEADER}\n\n  \n{BODY}\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "whole with a point": CLEAN.replace(",34,", ",34.0,"),
}
# Ways that take a guess, by words that the note must have.
NOTED = {
    "Windows-1252": CLEAN.encode("cp1252"),
    "decimal comma": separated(";").replace(".", ","),
    "thousands": CLEAN.replace("1234.75", '"1,234.75"'),
    "Skipped 2 rows above": "Wages, 2020\n\n" + CLEAN,
    "from 'Survey'": "Survey,,,,\n,,,,\n" + CLEAN,
    "from 'Person, Pay, Job'": "Person,Pay,,Job,\n" + CLEAN,
    "units": f"{HEADER}\n,EUR,years,,\n{BODY}",
    "2 empty rows": f"{HEADER}\n,,,,\n{BODY},,,,\n",
    "'Total'": CLEAN + "Total,1247.25,113,,\n",
    "Source: payroll": CLEAN + "\nSource: payroll\n",
    "'#DIV/0!'": CLEAN.replace(",,", ",#DIV/0!,"),
}


@pytest.mark.parametrize("form", SILENT)
def test_other_spellings_give_the_clean_result_without_a_note(load_text, form):
    data = load_text(SILENT[form])
    assert (data.columns, data.types, data.notes) == (COLUMNS, TYPES, "")


@pytest.mark.parametrize("note", NOTED)
def test_a_guess_gives_the_clean_result_and_says_so(load_text, note):
    data = load_text(NOTED[note])
    assert (data.columns, data.types) == (COLUMNS, TYPES)
    assert note in data.notes


@pytest.mark.parametrize(
    ("late", "type", "last"),
    [("2.5", "DOUBLE", 2.5), ("007", "VARCHAR", "007"), ("0x1F", "VARCHAR", "0x1F")],
)
def test_a_late_cell_still_decides_the_type(load_text, late, type, last):
    data = load_text("i,x\n" + "".join(f"{i},7\n" for i in range(25_000)) + f"25000,{late}\n")
    assert (data.types["x"], data.columns["x"][-1]) == (type, last)
    assert data.columns["i"] == list(range(25_001))


def test_a_column_that_starts_empty_keeps_its_later_text(load_text):
    assert load_text("i,x\n" + "1,\n" * 5000 + "2,yes\n").columns["x"][-1] == "yes"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields, but the header has 2"),
        ("a,b,c\n1,2,3\n\n4,5\n", "Line 4 .* 2 fields"),
        ("a,b\n1,2\nstray words\n3,4\n", "Line 3 .* 1 field"),
        ('a,b\n1,2\n3,"open\n5,6\n', "line 3 .* quote"),
        ("a,b\nr1,1,2\nr2,3,4\n", "Line 2 .* 3 fields"),
        ("1,north,2.5\n2,south,3.5\n", "looks like data.*skip=0"),
        ("a,b\n", "no rows"),
        ("\n \n", "empty"),
        ("a,b\nПидж,1\n".encode("cp1251"), "Line 2 .*encoding="),
        ("a,b\nZoë,1\n".encode() + "José,2\n".encode("cp1252"), "Line 3 .*encoding="),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 100_000)[:-20], "ended before"),
    ],
    ids=range(11),
)
def test_faults_are_named(load_text, content, message):
    with pytest.raises(DataError, match=message):
        load_text(content)


def test_options_settle_what_cannot_be_guessed(load_text):
    content = "x:y\n1:2\ncity:1\nПидж:2\n".encode("cp1251")
    data = load_text(content, encoding="cp1251", delimiter=":", skip="2")
    assert data.columns == {"city": ["Пидж"], "1": [2]}


def test_line_breaks_in_quotes(load_text):
    data = load_text('"net\npay",remark\r\n1,"two\nlines"\r\n2,"a ""b"""\r\n')
    assert data.columns == {"net pay": [1, 2], "remark": ["two\nlines", 'a "b"']}


def test_unusual_headers(load_text):
    assert load_text(",x\n0,5\n1,6\n").columns == {"column_1": [0, 1], "x": [5, 6]}
    assert list(load_text("land,2019,2020\nA,1,2\n").columns) == ["land", "2019", "2020"]
    assert load_text("x,X\n1,2\n").columns == {"x_1": [1], "X_2": [2]}
    assert load_text("name\nAnn Lee\nBo Ray\n").columns == {"name": ["Ann Lee", "Bo Ray"]}
    assert load_text("a,,c\nx,y,z\nu,v,w\n").columns["a"] == ["x", "u"]


def test_rows_that_only_resemble_captions_or_totals_are_kept(load_text):
    assert load_text("firm,n\nShell,3\nBP,4\nTotal,90\n").columns["n"] == [3, 4, 90]
    answers = "a,b\nrefused,refused\n" + "1,2\n" * 20 + "refused,refused\n"
    assert len(load_text(answers).columns["a"]) == 22


def test_a_glob_is_stacked_by_name_and_typed_as_one(tmp_path, load):
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"y;x\nv;2.5\n"))
    (tmp_path / "a.csv").write_text("x,y\n1,u\n")
    assert load(tmp_path / "*.csv*").columns == {"x": [1.0, 2.5], "y": ["u", "v"]}
    (tmp_path / "c.csv").write_text("x,z\n1,u\n")
    with pytest.raises(DataError, match="only one of them has 'y', 'z'"):
        load(tmp_path / "*.csv*")


def test_a_file_of_text_without_names_is_refused(load_text):
    rows = "yes,north\nno,south\nyes,south\nno,north\n"
    with pytest.raises(DataError, match=r"looks like data.*skip=0"):
        load_text(rows)
    assert load_text(rows, skip=0).columns["yes"] == ["no", "yes", "no"]
    assert load_text("no,region\n" + rows).columns["no"] == ["yes", "no", "yes", "no"]
