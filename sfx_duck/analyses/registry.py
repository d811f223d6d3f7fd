"""Every analysis, and every table that a run can have. A new analysis is registered here."""

from __future__ import annotations

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.ca import declaration as ca
from sfx_duck.analyses.contrast import declaration as contrast
from sfx_duck.analyses.segments import declaration as segments
from sfx_duck.analyses.spe import declaration as spe
from sfx_duck.analyses.study import STUDY
from sfx_duck.analyses.subpop import declaration as subpop
from sfx_duck.analyses.validate import declaration as validate
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.tables.definitions import SHARED_TABLES, Columns, Table
from sfx_duck.tables.runs_table import runs_table

# In the order in which summaries and the report show them.
_REGISTERED = (
    spe.ANALYSIS,
    contrast.ANALYSIS,
    segments.ANALYSIS,
    ca.ANALYSIS,
    subpop.ANALYSIS,
    validate.ANALYSIS,
)
ANALYSES = {analysis.name: analysis for analysis in _REGISTERED}
VERBS: dict[str, Verb] = {**ANALYSES, STUDY.name: STUDY}


def _all_tables() -> dict[str, Table]:
    tables: dict[str, Table] = {}
    options = list(FIT_OPTIONS)
    recorded: Columns = {}
    for analysis in _REGISTERED:
        tables.update(analysis.tables)
        options.extend(analysis.options)
        recorded.update(analysis.recorded)
    return tables | SHARED_TABLES | {"runs": runs_table(options, recorded)}


TABLES = _all_tables()
