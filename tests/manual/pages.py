"""The manual's pages, and the blocks of code and output on them."""

import re
import textwrap
from dataclasses import dataclass

from tests.support import ROOT

LANGUAGES = ("python", "sh", "sql")
_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    language: str
    text: str
    indent: str
    span: tuple[int, int]  # of the text within the page

    @property
    def place(self):
        return f"{self.page}:{self.line}"


@dataclass
class Example:
    code: Block
    output: Block | None = None


def page_names():
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [path.relative_to(ROOT).as_posix() for path in paths]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    content = read(page)
    for found in _BLOCK.finditer(content):
        indent, language, text = found.groups()
        line = content.count("\n", 0, found.start()) + 1
        yield Block(page, line, language, textwrap.dedent(text), indent, found.span(3))


def examples(page):
    """Each block of code, with the `text` block that comes next if there is one."""
    found = []
    for block in blocks(page):
        if block.language in LANGUAGES:
            found.append(Example(block))
        elif block.language == "text":
            assert found and found[-1].output is None, f"{block.place} is the output of no code"
            found[-1].output = block
        else:
            assert block.language == "mermaid", f"{block.place} is in no language that we run"
    return found


def pictures(page):
    """The files of the pictures that a page shows."""
    links = re.findall(r'(?:\]\(|src=")([\w./-]+\.png)', read(page))
    return [(ROOT / page).parent / link for link in links]
