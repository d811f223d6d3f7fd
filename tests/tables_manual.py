"""The list of tables in docs/tables.md. `python -m tests.tables_manual` writes it there."""

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.store.format import RUN_TABLES
from sfx_duck.store.run_info import run_info_view
from sfx_duck.tables.definitions import ROW_LEVEL_COMMENTS
from tests.support import ROOT

PAGE = ROOT / "docs" / "tables.md"
START = "## Columns\n"
_LEAD = (
    "These descriptions are also stored in the database, as comments on the tables and columns.\n"
    "The first column of each shared table, `run`, is not listed."
)
_RUNS_LEAD = " It also records the [arguments](reference.md), in columns of the same names."


def _option_names():
    names = {option.name for option in FIT_OPTIONS}
    for analysis in ANALYSES.values():
        names |= {option.name for option in analysis.options}
    return names


def _section(heading, lead, comments):
    lines = [f"### {heading}", "", lead, "", "| Column | Meaning |", "|---|---|"]
    for column, comment in comments.items():
        if column != "run":
            meaning = comment.replace("|", r"\|")
            lines.append(f"| `{column}` | {meaning} |")
    return "\n".join(lines)


def listing():
    links = [f"[`{name}`](#{name})" for name in [*RUN_TABLES, "run_info"]]
    contents = f"The tables are {', '.join(links)} and the [row-level tables](#row-level-tables)."
    sections = [START.strip(), _LEAD, contents]
    for name, table in RUN_TABLES.items():
        lead = table.comment
        comments = {column: comment for column, (_type, comment) in table.columns.items()}
        if name == "runs":
            lead += _RUNS_LEAD
            for option in _option_names():
                comments.pop(option, None)
        sections.append(_section(f"`{name}`", lead, comments))

    run_info = run_info_view()
    sections.append(_section("`run_info`", run_info.comment, run_info.column_comments))
    lead = "`units_<run>` and `weights_<run>` add some of these to the source's columns."
    sections.append(_section("Row-level tables", lead, ROW_LEVEL_COMMENTS))
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").split(START)[0] + listing(), encoding="utf-8")
