"""The user's own words: `labels` in place of column names, and a `noun` for the rows.

`as_shown` puts them into a copy of the findings, from which sentences and charts are made as usual.
The copy's record remembers the real name behind each label, so it can be labelled again.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.options.words import checked_labels, checked_noun
from sfx_duck.present import wording
from sfx_duck.present.charts.rewording import reworded
from sfx_duck.present.charts.titles import who
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

if TYPE_CHECKING:
    import pyarrow as pa

Labels = Mapping[str, str]  # by column name

_POPULATION_COLUMNS = ("population", "minus_population")
_OPERATOR = re.compile(r"[(<>=+*/]")  # a name with one of these is taken for an expression


def as_shown(
    analyses: Sequence[Findings], labels: Labels | None = None, noun: str | None = None
) -> list[Findings]:
    """The findings in the words that their fits recorded, with these on top.

    Findings that it has returned may be given to it again.
    """
    given = {} if labels is None else checked_labels("labels", labels)
    if noun is not None:
        noun = checked_noun("noun", noun)

    # A run may gather analyses of several fits. They are shown in one set of words.
    records = [findings.record for findings in analyses]
    recorded: dict[str, str] = {}
    for record in records:
        recorded = record.column_labels | recorded
        noun = noun or record.noun

    if given:
        names = [*recorded]
        for record in records:
            names += _column_names(record)
        _refuse_unknown(given, names, " ".join(record.formula for record in records))
        _refuse_repeated(recorded | given, names)
    return [_in_words(findings, recorded | given, noun) for findings in analyses]


def check_labels(labels: Labels, names: Iterable[str], formula: str = "") -> None:
    """Refuse a label for what is neither among `names` nor in the formula, or one used twice."""
    names = list(names)
    _refuse_unknown(labels, names, formula)
    # Only labels are compared: the data may have a column that is called so, and is never shown.
    _refuse_repeated(labels, list(labels))


def _column_names(record: RunRecord) -> list[str]:
    shown = [wording.column_name(record, name) for name in (record.var, record.outcome)]
    return [*shown, *record.variable_names, *(record.by or ())]


def _refuse_unknown(labels: Labels, names: Sequence[str], formula: str) -> None:
    expressions = " ".join([formula, *filter(_OPERATOR.search, names)])
    for name in labels:
        if name not in names and not _whole_words([name]).search(expressions):
            advice = suggestion(name, list(dict.fromkeys(names)))
            raise OptionError(f"There is no {name!r} to label. {advice}")


def _refuse_repeated(labels: Labels, names: Sequence[str]) -> None:
    uses = Counter(labels.get(name, name) for name in dict.fromkeys(names))
    repeated = [label for label, count in uses.items() if count > 1]
    if repeated:
        raise OptionError(f"Two columns would both be called {listing(repeated)}. Tell them apart.")


def _whole_words(names: Iterable[str]) -> re.Pattern[str]:
    """A pattern for any of these names, where it is no part of a longer name, and not quoted."""
    longest_first = sorted(names, key=len, reverse=True)
    alternatives = "|".join(map(re.escape, longest_first))
    return re.compile(rf"(?<![\w.'])({alternatives})(?![\w.'])")


def _in_words(findings: Findings, labels: Labels, noun: str | None) -> Findings:
    old = findings.record
    is_unchanged = labels == old.column_labels and noun == old.noun
    if is_unchanged and (not labels or wording.NAMES_BY_LABEL in old.of_analysis):
        return findings

    names = [old.var, old.outcome, *(old.traits or ()), *_values_of(findings, ["variable"])]
    populations = _values_of(findings, _POPULATION_COLUMNS) if old.by else []
    real = {name: wording.column_name(old, name) for name in [*names, *populations]}
    shown = _shown_names([real[name] for name in names], labels)
    for population in populations:
        shown[real[population]] = _population_label(real[population], old.by or (), labels)
    renamed = {name: shown[real_name] for name, real_name in real.items()}

    of_analysis = dict(old.of_analysis)
    of_analysis[wording.NAMES_BY_LABEL] = {label: name for name, label in shown.items()}
    if populations and of_analysis.get("contrast"):
        of_analysis["contrast"] = [renamed[population] for population in of_analysis["contrast"]]
    record = replace(
        old,
        var=renamed[old.var],
        outcome=renamed[old.outcome],
        traits=None if old.traits is None else [renamed[trait] for trait in old.traits],
        labels=json.dumps(labels) if labels else None,
        noun=noun,
        of_analysis=of_analysis,
    )

    tables = dict(findings.tables)
    columns = ["variable", *_POPULATION_COLUMNS] if populations else ["variable"]
    for name, table in findings.tables.items():
        for column in set(columns) & set(table.column_names):
            values = [renamed.get(value, value) for value in table[column].to_pylist()]
            tables[name] = _with_text_column(tables[name], column, values)

    # Stored charts are in the record's words. In other words they are drawn again from the tables.
    if "charts" in tables and not is_unchanged:
        charts = tables.pop("charts")
        if ANALYSES[findings.name].has_units:
            tables["charts"] = _reworded_charts(charts, as_shown([findings])[0].record, record)
    return replace(findings, record=record, tables=tables)


def _values_of(findings: Findings, columns: Sequence[str]) -> list[str]:
    """The text in these columns, in whichever tables have them."""
    values = []
    for table in findings.tables.values():
        for column in columns:
            if column in table.column_names:
                values += table[column].drop_null().unique().to_pylist()
    return values


def _population_label(population: str, by: Sequence[str], labels: Labels) -> str:
    """A population such as "region=north, sex IS NULL" with labels for the columns of `by`."""
    names = "|".join(map(re.escape, by))
    pattern = rf"(?:^|(?<=, ))({names})(?==| IS NULL)"
    return re.sub(pattern, lambda match: labels.get(match[0], match[0]), population)


def _shown_names(names: Sequence[str], labels: Labels) -> dict[str, str]:
    """What is shown for each name.

    An analysis may bring in a column whose name the fit had taken as another's label. The label is
    then followed by its column's name.
    """
    shown = {name: _label(name, labels) for name in names}
    uses = Counter(shown.values())
    for name, label in shown.items():
        if uses[label] > 1 and label != name:
            shown[name] = f"{label} ({name})"
    return shown


def _label(name: str, labels: Labels) -> str:
    """The label of a column, of a level such as region[north], or of log(wage) and the like."""
    if name in labels:
        return labels[name]
    variable, _, counted_as_one = name.partition(" = ")
    if variable in labels and counted_as_one.lower() in ("yes", "true"):
        return labels[variable]  # "the probability of smoking", and not of "smoking = yes"
    variable, bracket, level = name.partition("[")
    if variable in labels:
        return labels[variable] + bracket + level
    if labels and _OPERATOR.search(variable):
        variable = _whole_words(labels).sub(lambda match: labels[match[0]], variable)
    return variable + bracket + level


def _reworded_charts(charts: pa.Table, old: RunRecord, new: RunRecord) -> pa.Table:
    """Charts of single rows cannot be drawn again, since the rows may be gone. They are edited."""
    axis_titles = {}
    for name, label in new.column_labels.items():
        axis_titles[old.column_labels.get(name, name)] = label
    phrases = {wording.effect(old): wording.effect(new), f"{who(old)} may": f"{who(new)} may"}
    specs = [reworded(spec, axis_titles, phrases) for spec in charts["spec"].to_pylist()]
    return _with_text_column(charts, "spec", specs)


def _with_text_column(table: pa.Table, name: str, values: Sequence[str]) -> pa.Table:
    import pyarrow as pa

    return table.set_column(table.column_names.index(name), name, pa.array(values, pa.string()))
