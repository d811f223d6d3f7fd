"""Findings in the reader's words instead of column names."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sfx_duck.analyses.charts import stored_charts
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_SUBTITLE_CHARACTERS = 100


def relabelled(analyses: Sequence[Findings], labels: Mapping[str, str]) -> list[Findings]:
    is_text = isinstance(labels, Mapping) and all(
        isinstance(own, str) and own for pair in labels.items() for own in pair
    )
    if not is_text:
        raise OptionError(f"labels must be like {{'lnw': 'log wage'}}, not {labels!r:.80}.")
    known = dict.fromkeys(name for own in analyses for name in _names(own.record))
    for name in labels:
        if name not in known and not any(_word(name).search(a.record.formula) for a in analyses):
            raise OptionError(f"This result has no {name!r} to label. {suggestion(name, known)}")
    shown = [labels.get(name, name) for name in known]
    if twice := {label: None for label in shown if shown.count(label) > 1}:
        raise OptionError(f"Two columns would both be called {listing(twice)}. Tell them apart.")
    return [_relabelled(own, labels) for own in analyses] if labels else list(analyses)


def _names(record: RunRecord) -> list[str]:
    return [record.var, record.outcome, *json.loads(record.variables or "{}")]


def _word(*names: str) -> re.Pattern[str]:
    longest_first = sorted(names, key=len, reverse=True)
    return re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, longest_first))})(?![\w.])")


def _relabelled(findings: Findings, labels: Mapping[str, str]) -> Findings:
    import pyarrow as pa

    def label(name: str) -> str:
        variable, bracket, level = name.partition("[")
        return labels.get(name) or labels.get(variable, variable) + bracket + level

    old = findings.record
    record = replace(
        old,
        var=label(old.var),
        outcome=_word(*labels).sub(lambda found: labels[found[0]], old.outcome),
        traits=old.traits and list(map(label, old.traits)),
    )
    tables = {name: table for name, table in findings.tables.items() if name != "charts"}
    for name, table in tables.items():
        if "variable" in table.column_names:
            column = pa.array(map(label, table["variable"].to_pylist()), pa.string())
            tables[name] = table.set_column(
                table.column_names.index("variable"), "variable", column
            )
    if ANALYSES[findings.name].has_units:
        # Its chart is drawn from rows, which keep their column names or may be gone.
        charts = stored_charts(findings)
        effects = wording.effect(old), wording.effect(record)
        specs = [_retitled(spec, labels, *effects) for spec in charts["spec"].to_pylist()]
        tables["charts"] = charts.set_column(2, "spec", pa.array(specs, pa.string()))
    return replace(findings, record=record, tables=tables)


def _retitled(text: str, labels: Mapping[str, str], old: str, new: str) -> str:
    def visit(part: dict[str, Any]) -> dict[str, Any]:
        if isinstance(part.get("axis"), dict) and part["axis"].get("title") in labels:
            part["axis"]["title"] = parts.inert(labels[part["axis"]["title"]])
        if "subtitle" in part:
            words = wording.visible(" ".join(part["subtitle"]).replace(old, new))
            part["subtitle"] = list(map(parts.inert, textwrap.wrap(words, _SUBTITLE_CHARACTERS)))
        return part

    return json.dumps(json.loads(text, object_hook=visit))
