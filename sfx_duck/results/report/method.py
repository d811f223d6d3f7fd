"""The report's section on how a run was computed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Heading, Paragraph
from sfx_duck.present.report_pieces import Facts, Piece
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord


def method_section(analyses: Sequence[Findings]) -> Iterator[Piece]:
    """The method in a paragraph, the facts of each fit, and when it was computed."""
    yield Heading("How it was computed", 2)
    yield Paragraph(
        "A regression model was fitted to the data, and gave each row its own effect. To measure "
        "the uncertainty, the analysis was repeated many times on reweighted copies of the data. "
        "The method is that of Chernozhukov, Fernández-Val and Luo, Econometrica, 2018."
    )

    # A run may gather analyses of different fits. Those with the same facts are listed together.
    analyses_by_facts: dict[Facts, list[str]] = {}
    for findings in analyses:
        analyses_by_facts.setdefault(_facts(findings.record), []).append(findings.name)
    for facts, names in analyses_by_facts.items():
        if len(analyses_by_facts) > 1:
            yield Heading(f"For {wording.joined(names)}", 3)
        yield facts

    imputation = wording.imputation_sentences(analyses[0])
    if imputation:
        yield Paragraph(imputation)

    latest = max(analyses, key=lambda findings: findings.record.created_at).record
    moment = f"{latest.created_at:%Y-%m-%d at %H:%M} UTC"
    yield Paragraph(f"Computed by sfx-duck {latest.package_version} on {moment}.", "aside")


def _facts(record: RunRecord) -> Facts:
    """The data, the model and the draws. Options that were not used are left out."""
    rows = f"{counted(record.rows_used, 'row')} used"
    if record.rows_dropped:
        rows += f"; {record.rows_dropped:,} dropped for missing values"

    change = "; ".join(map(wording.change, record.by_comparison()))
    if record.var_sql:
        change += f", defined as {record.var_sql}"

    subgroups = []
    for label, condition in record.subgroups.items():
        subgroups.append(condition if label == "all" else f"{label}: {condition}")

    draws = wording.draws(record)
    if record.bootstrap != "replicates":
        draws += f", seed {record.seed}"
    draws += ", each by one Newton step" if record.refit == "linear" else ", each refitted"

    facts = {
        "Data": record.source,
        "Only where": record.where,
        "Rows": rows,
        "Model": wording.model(record),
        "Formula": record.formula,
        "Controls": record.controls,
        "Effect of": change,
        "Subgroup": "; ".join(subgroups),
        "Split by": _column_list(record.by),
        "Weights": record.weights,
        "Offset": record.offset,
        "Exposure": record.exposure,
        "Clusters": _column_list(record.cluster),
        "Strata": _column_list(record.strata),
        "Uncertainty": draws,
        "Confidence": wording.confidence(record),
        "Bias correction": "yes" if record.bias_correct else "no",
    }
    return Facts(tuple((name, fact) for name, fact in facts.items() if fact))


def _column_list(names: Sequence[str] | None) -> str | None:
    return ", ".join(names) if names else None
