"""docs/trust.md explains every warning that the source can give, and no other.

The page's tables quote a few words of each warning, with … for a part that varies.
"""

import ast
import re

from tests.manual import pages
from tests.support import ROOT

PACKAGE = ROOT / "sfx_duck"
SHORTEST_MESSAGE = 30  # in characters; with less text than this, the wording is made elsewhere
# These only pass on warnings that other modules have worded.
RELAYS = {
    "notes.py",
    "sample/checks/__init__.py",
    "sample/row_level.py",
    "store/backend/generic.py",
    "store/duck/database.py",
    "store/spark.py",
    "tables/findings.py",
}


def quotations():
    section = pages.read("docs/trust.md").partition("\n## Warnings\n")[2]
    return re.findall(r'^\| "(.*?)" \|', section, re.MULTILINE)


def is_in(quotation, text):
    return all(piece in text for piece in quotation.split("…"))


def text_of(node):
    """The strings that are written within a piece of code."""
    constants = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
    return "\n".join(value for value in constants if isinstance(value, str))


def gives_a_warning(node, module):
    match node:
        case ast.Call(func=ast.Name("warning") | ast.Attribute(ast.Name("warnings"), "warn")):
            return True
        case ast.Call(func=ast.Name("Note")):
            return len(node.args) + len(node.keywords) > 1
        case ast.AugAssign(target=ast.Attribute(attr="warnings")):
            return True
        case ast.Yield(value=ast.JoinedStr() | ast.Constant()):
            return module.startswith("sample/checks/")
    return False


def test_the_page_and_the_source_have_the_same_warnings():
    quoted, sources, missing = quotations(), [], []
    for path in sorted(PACKAGE.rglob("*.py")):
        module = path.relative_to(PACKAGE).as_posix()
        source = path.read_text(encoding="utf-8")
        if "warning" not in source or module in RELAYS:
            continue
        tree = ast.parse(source)
        sources.append(text_of(tree))
        for node in ast.walk(tree):
            if gives_a_warning(node, module):
                text = text_of(node)
                if len(text) < SHORTEST_MESSAGE:
                    text = sources[-1]
                if not any(is_in(quotation, text) for quotation in quoted):
                    missing.append(f"{module}:{node.lineno}")
    assert not missing, "Explain these warnings in docs/trust.md"
    for quotation in quoted:
        assert any(is_in(quotation, text) for text in sources), f"No warning says {quotation!r}"
