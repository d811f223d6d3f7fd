"""The list of tables in docs/tables.md. `python -m tests.tables_manual` writes it there."""

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.store.format import RUN_TABLES
from sfx_duck.store.run_info import run_info_view
from sfx_duck.tables.definitions import ROW_LEVEL_COMMENTS
from tests.support import ROOT

PAGE = ROOT / "docs" / "tables.md"
START = "## Columns\n"
_OPTIONS = {
    own.name
    for options in [FIT_OPTIONS, *(a.options for a in ANALYSES.values())]
    for own in options
}
# Of these the page has only the columns' names, and leaves their meaning to the stored comments.
_NAMED_ONLY = ("subpop_stats", "populations", "scoring", "draws", "charts", "runs", "run_info")
_LEAD = (
    "Each long table has a first column `run`, and `runs` has a column for every option. A column "
    "is explained where it first stands, and always in its stored comment."
)


def _section(name, comment, columns, seen):
    explained, named = [], []
    for column, meaning in columns.items():
        if column == "run" or (name == "runs" and column in _OPTIONS):
            continue
        if name in _NAMED_ONLY or (column, meaning) in seen:
            named.append(f"`{column}`")
        else:
            explained.append(f"- `{column}`: {meaning}")
            seen.add((column, meaning))
    lead = f" {'Also' if explained else 'Columns'}: {', '.join(named)}." * bool(named)
    return "\n\n".join(filter(None, [f"### `{name}`", comment + lead, "\n".join(explained)]))


def listing():
    tables = {
        name: (table.comment, {column: own[1] for column, own in table.columns.items()})
        for name, table in RUN_TABLES.items()
    }
    run_info = run_info_view()
    tables["run_info"] = run_info.comment, run_info.column_comments
    tables["units_<run>`, `weights_<run>"] = "Beside the source's columns.", ROW_LEVEL_COMMENTS
    seen = set()
    sections = [_section(name, *table, seen) for name, table in tables.items()]
    return "\n\n".join([START + "\n" + _LEAD, *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").split(START)[0] + listing(), encoding="utf-8")
