"""Ways to see what a chart or a summary holds and shows."""

import io
import xml.etree.ElementTree as ElementTree

import pandas as pd

import sfx_duck as sfx
from sfx_duck.results.result import analyses_of

# Text that would break a page, a chart's expressions or a query, unless it is escaped.
HOSTILE = "=</script><script>window.hit=1</script>"
HOSTILE_COLUMN = "a.b[0] \"q\" 'r' <b>$x\\"
HOSTILE_LEVELS = ["__proto__", "<!--<script>", "x'); DROP--", "back\\", "", "bell\a"]


def rows(chart):
    """The chart's data."""
    return pd.DataFrame(chart.data["values"])


def remarks(chart):
    """The text under the chart's title."""
    return " ".join(chart.to_dict()["title"]["subtitle"])


def words(chart):
    """Every piece of text in the rendered chart."""
    svg = io.StringIO()
    chart.save(svg, format="svg")
    nodes = ElementTree.fromstring(svg.getvalue()).iter()
    return [node.text for node in nodes if node.text]


def prose(text):
    """The text on one line, with single spaces."""
    return " ".join(str(text).split())


def together(*results):
    """One result with the analyses of all of these, as loading a stored run would give."""
    findings = []
    for result in results:
        findings += analyses_of(result)
    return sfx.Result(*findings)


def analyses(*results):
    """The findings of these results, in the report's order."""
    return analyses_of(together(*results))
