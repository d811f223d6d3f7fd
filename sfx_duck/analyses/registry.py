"""Every analysis, and every table that they make."""

from __future__ import annotations

from sfx_duck.analyses.ca import declaration as ca
from sfx_duck.analyses.contrast import declaration as contrast
from sfx_duck.analyses.spe import declaration as spe
from sfx_duck.analyses.subpop import declaration as subpop
from sfx_duck.analyses.validate import declaration as validate
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.tables.definitions import SHARED_TABLES, runs_table

# In the order in which summaries and the report tell them.
_REGISTERED = (
    spe.ANALYSIS,
    contrast.ANALYSIS,
    ca.ANALYSIS,
    subpop.ANALYSIS,
    validate.ANALYSIS,
)
ANALYSES = {analysis.name: analysis for analysis in _REGISTERED}

_RUNS = runs_table(
    [*FIT_OPTIONS, *(option for own in _REGISTERED for option in own.options)],
    {name: column for own in _REGISTERED for name, column in own.recorded.items()},
)
TABLES = {name: table for own in _REGISTERED for name, table in own.tables.items()}
TABLES |= SHARED_TABLES | {"runs": _RUNS}
