"""Text as survey tools, R, Spark and Stata export it."""

import csv
import io

import pytest

from sfx_duck.errors import DataError, OptionError


def as_csv(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize("count", [1, 8, 9, 300])
@pytest.mark.parametrize("import_id", ['{"ImportId":"QID%d"}', "{'ImportId': 'QID%d'}"])
def test_qualtrics(load_text, count, import_id):
    import_ids = [import_id % question for question in range(3)]
    head = [["Q1", "Q2", "Q3"], ["How old\nare you?", "2", "Why?"], import_ids]
    body = [[20 + i, "Agree", "no, never"] for i in range(count)]
    data = load_text(as_csv(head + body, delimiter="\t").encode("utf-16"))
    assert data.columns["Q1"] == [row[0] for row in body]
    assert data.columns["Q2"] == ["Agree"] * count
    assert "Qualtrics' 2 rows" in data.notes


@pytest.mark.parametrize("count", [3, 300])
def test_two_unmarked_rows_of_captions(load_text, count):
    data = load_text("a,b\nAge,Pay\nyears,EUR\n" + "1,2\n" * count)
    assert data.columns == {"a": [1] * count, "b": [2] * count}
    assert "Skipped 2 rows" in data.notes


def test_captions_that_repeat_the_names_over_text(load_text):
    data = load_text("StartDate,ResponseId,Q1\nStart Date,Response Id,Why?\nx,R_1,5\ny,R_2,6\n")
    assert data.columns["Q1"] == [5, 6]


@pytest.mark.parametrize("ids", [["Respondent ID", "Collector ID"], ["id", "source"]])
def test_surveymonkey(load_text, ids):
    head = [
        [*ids, "Age?", "Pets?", "", "", "Rate us", "", "", "", "", "Sex?", ""],
        ["", "", "Open-Ended Response", "Cat", "Dog", "Fish", *"12345", "Response", "Other"],
    ]
    body = [[i, 7, 30 + i, "Cat", "", "Fish", 1, "", "", "", 5, "f", ""] for i in range(20)]
    data = load_text(as_csv(head + body))
    parts = ["Pets? - Cat", "Pets? - Dog", "Pets? - Fish", *(f"Rate us - {i}" for i in "12345")]
    assert list(data.columns) == [*ids, "Age?", *parts, "Sex?", "Sex? - Other"]
    assert data.columns["Age?"] == list(range(30, 50))
    assert "SurveyMonkey" in data.notes


def test_response_as_an_answer_is_data(load_text):
    data = load_text("id,result,n\n,Response,1\n2,None,2\n3,Response,3\n")
    assert data.columns["n"] == [1, 2, 3]


def test_repeated_names_all_get_their_position(load_text):
    data = load_text("id,Complete?,x,Complete?\n1,yes,5,no\n")
    assert data.columns == {"id": [1], "Complete?_2": ["yes"], "x": [5], "Complete?_4": ["no"]}
    assert "'Complete?_2', 'Complete?_4'" in data.notes


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("row_names", [("1", "2", "5"), ("Ann Lee", "Bo", "Cy"), None])
def test_write_table(load_text, delimiter, row_names):
    lines = [['"x"', '"said"'], ["1.5", r'"a \"b\", c"'], ["NA", r'"C:\dir"'], ["3", r'"5\""']]
    for line, name in zip(lines[1:], row_names or (), strict=False):
        line.insert(0, f'"{name}"')
    data = load_text("".join(delimiter.join(line) + "\n" for line in lines), "data.txt")
    expected = {"x": [1.5, None, 3], "said": ['a "b", c', r"C:\dir", '5"']}
    if row_names and row_names[0] != "1":
        expected["(row name)"] = list(row_names)
    assert data.columns == expected
    assert "backslash" in data.notes
    assert ("no heading" in data.notes) == bool(row_names)


@pytest.mark.parametrize("delimiter", [" ", "\t"])
def test_write_table_without_quotes(load_text, delimiter):
    data = load_text("x g\n1 5 a\n2 6 b\n3 7 a\n".replace(" ", delimiter))
    assert data.columns == {"x": [5, 6, 7], "g": ["a", "b", "a"]}


def test_a_short_title_is_not_a_row_of_names(load_text):
    data = load_text("Wages;\nid;x;y\n1;5;6\n2;7;8\n")
    assert data.columns == {"id": [1, 2], "x": [5, 7], "y": [6, 8]}


def test_a_late_backslash_quote(load_text):
    data = load_text("i,s\n" + "1,a\n" * 30_000 + '2,"\\"x\\",\ny\\\\"\n3,\\N\n')
    assert data.columns["s"][-3:] == ["a", '"x",\ny\\', None]


def test_a_backslash_in_a_regular_file_is_text(load_text):
    data = load_text('path,n\n"C:\\dir\\",1\n"a\\""b\\\\",2\n')
    assert (data.columns["path"], data.notes) == (["C:\\dir\\", 'a\\"b\\\\'], "")


def test_statas_missing_values_among_labels(load_text):
    data = load_text("vote,suffix\nyes,.csv\n.a,.c\nno,.h\n.z,.c\n")
    assert data.columns == {"vote": ["yes", None, "no", None], "suffix": [".csv", ".c", ".h", ".c"]}
    assert "'.a', '.z'" in data.notes


@pytest.mark.parametrize("missing", ["-9,DAYS:77,99", {"days": [77, 99, -9], "age": -9}])
def test_missing_for_one_column(load_text, missing):
    data = load_text("age,days\n77,77\n99,99\n-9,-9\n1,2\n", missing=missing)
    assert data.columns == {"age": [77, 99, None, 1], "days": [None, None, None, 2]}


def test_missing_for_one_column_leaves_the_others_their_usual_marks(load_text):
    data = load_text("a,b,n\nNA,NA,1\nx,x,2\nnorth,north,3\n", missing="a:x")
    assert (data.columns["a"], data.columns["b"]) == (["NA", None, "north"], [None, "x", "north"])


def test_missing_for_a_column_that_is_not_there(load_text):
    content = "days,t\n77,99:99\n1,10:30\n"
    data = load_text(content, missing="99:99")
    assert (data.columns["t"], data.notes) == ([None, "10:30"], "")
    assert "No column is named 'dys'" in load_text(content, missing="dys:77").notes
    with pytest.raises(OptionError, match="Did you mean 'days'"):
        load_text(content, missing={"dys": 77})


def test_padded_amounts_are_numbers_and_padded_codes_are_text(load_text):
    rows = [[f"{i:02d}", f"{i - 3:05d}", f"{i:02d}", f"{i:05d}", f"0{i % 3}"] for i in range(12)]
    content = as_csv([["SCHL", "PWGTP7", "ST", "zip", "income"], *rows])
    data = load_text(content)
    assert (data.columns["SCHL"], data.columns["PWGTP7"]) == (list(range(12)), list(range(-3, 9)))
    assert [data.columns[name][1] for name in ("ST", "zip", "income")] == ["01", "00001", "01"]
    assert "numbers=NAME" in data.notes and "text=NAME" in data.notes
    data = load_text(content, numbers="st", text="schl")
    assert [data.columns[name][1] for name in ("SCHL", "ST", "zip")] == ["01", 1, "00001"]
    assert set(load_text(content, numbers="all").types.values()) == {"BIGINT"}


@pytest.mark.parametrize("delimiter", ["|", "\x01"])
def test_an_unload_without_names(load_text, delimiter):
    content = f"1{delimiter}a\n2{delimiter}b\n"
    with pytest.raises(DataError, match="names=a,b,c"):
        load_text(content)
    assert load_text(content, names="x,g").columns == {"x": [1, 2], "g": ["a", "b"]}
