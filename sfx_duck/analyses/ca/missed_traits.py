"""Traits that the outcomes point to, although the formula does not let the effect vary with them.

The outcomes' test of a trait needs no term in the formula, so it can show one that is missing.
"""

from __future__ import annotations

import json
import re

from sfx_duck.formula.syntax import column_names
from sfx_duck.formula.terms import read_formula
from sfx_duck.present import wording
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.numbers import p_equals
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import group_by
from sfx_duck.tables.run_record import RunRecord


def missed_traits(findings: Findings) -> dict[str, float]:
    """Each one's p-value on the outcomes, by its name. A factor has that of its clearest level."""
    claims = Claims.of(findings)
    missed = {}
    for variable, rows in group_by(findings.rows("ca_moments"), "variable").items():
        p_values = [row["p_outcomes"] for row in rows if claims.passes(row.get("p_outcomes"))]
        is_finding = any(claims.trait(row) is Claim.FINDING for row in rows)
        if p_values and not is_finding and not _has_interaction(findings.record, variable):
            missed[variable] = min(p_values)
    return missed


def missed_traits_sentences(findings: Findings) -> str:
    """Names them, and says how to follow them up. "" if there are none."""
    record = findings.record
    missed = [f"{name} ({p_equals(p)})" for name, p in missed_traits(findings).items()]
    if not missed:
        return ""
    them = "it" if len(missed) == 1 else "them"
    return (
        f"The outcomes suggest that the effect goes with {wording.joined(missed)}, but the formula "
        f"has no term that lets it vary with {them}. To follow that up, interact '{record.var}' "
        f"with {them}, and fit again."
    )


def _has_interaction(record: RunRecord, variable: str) -> bool:
    """Whether some term holds both `var` and a column that the variable is made of."""
    var = wording.column_name(record, record.var).casefold()
    name = wording.column_name(record, variable)
    definition = json.loads(record.variables or "{}").get(name, name).casefold()
    formula = read_formula(record.formula, str.casefold, dot=[var, definition])
    for term in formula.terms:
        columns = set()
        for factor in term:
            columns.update(column_names(factor))
        if var in columns and any(_reads(definition, column) for column in columns - {var}):
            return True
    return False


def _reads(expression: str, column: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(column)}(?!\w)", expression) is not None
