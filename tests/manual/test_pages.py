"""Every example in the manual runs, and prints what its page shows."""

import pytest

from tests.manual import elsewhere, outputs, pages
from tests.manual.running import run_page
from tests.support import ROOT


@pytest.mark.extended
@pytest.mark.parametrize("page", pages.page_names())
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in list(run_page(page)):
        if example.output is not None:
            is_real = outputs.matches(example.output.text, printed)
            assert is_real, (
                f"{example.output.place} is not what was printed. "
                f"`python -m tests.manual {page}` rewrites it.\n\n{printed}"
            )
    for picture in pages.pictures(page):
        assert picture.exists()
        saved = tmp_path / picture.name
        assert saved.exists() or saved.with_suffix(".html").exists(), f"Nothing draws {picture}"


def test_what_is_declared_to_run_elsewhere_exists():
    for page in [*elsewhere.RUN_BY_ANOTHER_TEST, *elsewhere.NOT_RUN]:
        codes = [example.code.text for example in pages.examples(page)]
        for piece in elsewhere.pieces_of(page):
            assert any(piece in code for code in codes), (page, piece)
    for tests in elsewhere.RUN_BY_ANOTHER_TEST.values():
        for test in tests.values():
            file, name = test.split("::")
            assert f"def {name}(" in (ROOT / file).read_text(encoding="utf-8"), test


PRINTED = "Title at 12:30\n\nThe effect is 0.25 on\naverage.\n\nu  estimate\n1  0.11\n2  0.52\n"


def test_only_real_output_matches():
    assert outputs.matches(PRINTED, PRINTED)
    assert outputs.matches("Title at ...\n\nThe effect is 0.26 on average.\n...\n", PRINTED)
    assert not outputs.matches("...\nThe effect is 0.27 on average.\n...\n", PRINTED)
    assert not outputs.matches("The effect is 0.25 on average.\n...\n", PRINTED)
    assert not outputs.matches("...\nThe effect is 0.25 on average.\n", PRINTED)
    assert not outputs.matches("...\n2 0.52\n...\n1 0.11\n...\n", PRINTED)


def test_an_output_is_rewritten_with_its_gaps():
    assert outputs.updated("", PRINTED) == PRINTED
    stale = "Title at ...\n...\nu  estimate\n1  0.4\n...\n"
    assert outputs.updated(stale, PRINTED) == stale.replace("0.4", "0.11")
    reworded = outputs.updated("...\nThe effect was 0.9.\n...\n", PRINTED)
    assert reworded == "...\nThe effect is 0.25 on\naverage.\n...\n"
