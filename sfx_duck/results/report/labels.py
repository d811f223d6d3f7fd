"""The report's option `labels`: show the reader's words in place of column names.

The names are replaced in a copy of the findings, from which sentences and charts are made as usual.
"""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from sfx_duck.analyses.charts import stored_charts
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present import wording
from sfx_duck.present.charts.parts import Spec, safe_text
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

Labels = Mapping[str, str]  # by column name

_SUBTITLE_CHARACTERS = 100  # in one line


def relabelled(analyses: Sequence[Findings], labels: Labels) -> list[Findings]:
    """The findings with these labels in place of the names, once the labels are checked."""
    _check_labels(labels, [findings.record for findings in analyses])
    if not labels:
        return list(analyses)
    return [_relabelled_findings(findings, labels) for findings in analyses]


def _check_labels(labels: Labels, records: Sequence[RunRecord]) -> None:
    if not _is_mapping_of_text(labels):
        raise OptionError(f"labels must be like {{'lnw': 'log wage'}}, not {labels!r:.80}.")

    names = []
    for record in records:
        names += [record.var, record.outcome, *record.variable_names]
    names = list(dict.fromkeys(names))
    for name in labels:
        is_in_formula = any(_whole_words([name]).search(record.formula) for record in records)
        if name not in names and not is_in_formula:
            raise OptionError(f"This result has no {name!r} to label. {suggestion(name, names)}")

    shown = [labels.get(name, name) for name in names]
    repeated = [label for label in dict.fromkeys(shown) if shown.count(label) > 1]
    if repeated:
        raise OptionError(f"Two columns would both be called {listing(repeated)}. Tell them apart.")


def _is_mapping_of_text(labels: object) -> bool:
    if not isinstance(labels, Mapping):
        return False
    return all(isinstance(text, str) and text != "" for text in [*labels, *labels.values()])


def _whole_words(names: Sequence[str]) -> re.Pattern[str]:
    """A pattern for any of these names, where it is no part of a longer name."""
    longest_first = sorted(names, key=len, reverse=True)
    alternatives = "|".join(map(re.escape, longest_first))
    return re.compile(rf"(?<![\w.])({alternatives})(?![\w.])")


def _label(name: str, labels: Labels) -> str:
    """A variable's label. A factor's level, named as region[north], takes the factor's."""
    if name in labels:
        return labels[name]
    variable, bracket, level = name.partition("[")
    return labels.get(variable, variable) + bracket + level


def _relabelled_findings(findings: Findings, labels: Labels) -> Findings:
    record = _relabelled_record(findings.record, labels)
    tables = {}
    for name, table in findings.tables.items():
        if name != "charts":  # they are drawn again from the relabelled tables
            tables[name] = _relabelled_table(table, labels)

    if ANALYSES[findings.name].has_units:
        # Its chart is drawn from rows, which keep their column names or may be gone. So the chart
        # is not drawn again, but its titles are edited.
        charts = stored_charts(findings)
        old_effect, new_effect = wording.effect(findings.record), wording.effect(record)
        specs = []
        for spec in charts["spec"].to_pylist():
            specs.append(_retitled(spec, labels, old_effect, new_effect))
        tables["charts"] = _with_text_column(charts, "spec", specs)
    return replace(findings, record=record, tables=tables)


def _relabelled_record(record: RunRecord, labels: Labels) -> RunRecord:
    # The outcome may be an expression, such as log(wage).
    outcome = _whole_words(list(labels)).sub(lambda match: labels[match[0]], record.outcome)
    traits = None
    if record.traits is not None:
        traits = [_label(trait, labels) for trait in record.traits]
    names = {wording.NAMES_BY_LABEL: {label: name for name, label in labels.items()}}
    return replace(
        record,
        var=_label(record.var, labels),
        outcome=outcome,
        traits=traits,
        of_analysis={**record.of_analysis, **names},
    )


def _relabelled_table(table: pa.Table, labels: Labels) -> pa.Table:
    if "variable" not in table.column_names:
        return table
    variables = [_label(name, labels) for name in table["variable"].to_pylist()]
    return _with_text_column(table, "variable", variables)


def _with_text_column(table: pa.Table, name: str, values: Sequence[str]) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, pa.array(values, pa.string()))


def _retitled(spec_json: str, labels: Labels, old_effect: str, new_effect: str) -> str:
    """A chart with labels for its axes' titles, and the effect's new words in its subtitle."""

    def edit(node: Spec) -> Spec:
        axis = node.get("axis")
        if isinstance(axis, dict) and axis.get("title") in labels:
            axis["title"] = safe_text(labels[axis["title"]])
        if "subtitle" in node:
            subtitle = " ".join(node["subtitle"]).replace(old_effect, new_effect)
            lines = textwrap.wrap(wording.visible(subtitle), _SUBTITLE_CHARACTERS)
            node["subtitle"] = [safe_text(line) for line in lines]
        return node

    # The hook is given every object of the JSON, however deep it lies.
    return json.dumps(json.loads(spec_json, object_hook=edit))
