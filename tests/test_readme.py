"""The README's examples run as written, and the manual's links lead somewhere."""

import re

import pytest

from tests.support import ROOT, table


def test_the_python_and_sql_examples_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    blocks, names = dict(re.findall(r"```(\w+)\n(.*?)```", readme, re.DOTALL)), {}
    exec(blocks["python"], names)
    expected = list(table(names["curve"], "spe").estimate)
    for query in (blocks["sql"], "FROM sfx.spe WHERE run = 'mortgage'"):
        assert list(names["con"].sql(query).df().estimate) == pytest.approx(expected)
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_links_between_pages_are_whole():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
