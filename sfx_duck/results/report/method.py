"""How a run was computed, and what it does not show."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Heading, Paragraph
from sfx_duck.present.report_pieces import Facts, Piece
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

CAUSALITY = (
    "These effects are causal only if the study's design makes them so: an experiment, or a model "
    "that accounts for everything else that drives both the variable and the outcome. Otherwise "
    "they are differences between cases that look alike in the model's other variables."
)


def method_section(analyses: Sequence[Findings]) -> Iterator[Piece]:
    yield Heading("How it was computed", 2)
    yield Paragraph(
        "A regression model was fitted to the data, and gave each case its own effect. To measure "
        "the uncertainty, the analysis was repeated many times on reweighted copies of the data. "
        "The method is that of Chernozhukov, Fernández-Val and Luo, Econometrica, 2018."
    )
    fits: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for findings in analyses:
        fits.setdefault(_facts(findings.record), []).append(findings.name)
    for facts, names in fits.items():
        if len(fits) > 1:
            yield Heading(f"For {wording.joined(names)}", 3)
        yield Facts(facts)
    if imputed := wording.implicates(analyses[0]):
        yield Paragraph(imputed)
    last = max((own.record for own in analyses), key=lambda record: record.created_at)
    version = json.loads(last.versions or "{}").get("sfx-duck", "")
    yield Paragraph(
        f"Computed by sfx-duck {version} on {last.created_at:%Y-%m-%d at %H:%M} UTC.", "aside"
    )


def _facts(record: RunRecord) -> tuple[tuple[str, str], ...]:
    dropped = record.rows_dropped
    subgroups = json.loads(record.subgroup or "{}")
    is_seeded = record.bootstrap != "replicates"
    facts = {
        "Data": record.source,
        "Rows": f"{counted(record.rows_used, 'row')} used"
        + (f"; {dropped:,} dropped for missing values" if dropped else ""),
        "Model": wording.model(record),
        "Formula": record.formula,
        "Effect of": wording.change(record)
        + (f", defined as {record.var_sql}" if record.var_sql else ""),
        "Subgroup": "; ".join(
            rule if label == "all" else f"{label}: {rule}" for label, rule in subgroups.items()
        ),
        "Split by": ", ".join(record.by or ()),
        "Weights": record.weights,
        "Offset": record.offset,
        "Exposure": record.exposure,
        "Clusters": ", ".join(record.cluster or ()),
        "Strata": ", ".join(record.strata or ()),
        "Uncertainty": wording.draws(record)
        + f", seed {record.seed}" * is_seeded
        + (", each by one Newton step" if record.refit == "linear" else ", each refitted"),
        "Confidence": wording.confidence(record),
        "Bias correction": "yes" if record.bias_correct else "no",
    }
    return tuple((name, fact) for name, fact in facts.items() if fact)
