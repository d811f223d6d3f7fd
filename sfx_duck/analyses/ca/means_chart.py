"""The chart of how the effect goes with each trait, from the table ca_moments.

It has a *line* for each numeric variable and each level of a factor, with a dot and an interval.
All are standardised by the variable's standard deviation, so they share one axis. A dot is filled
if it is a finding, grey if only the model shows it, and hollow if it could be chance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sfx_duck.analyses.ca.mean_rows import (
    row_label,
    shown_columns,
    standardised,
    without_redundant_levels,
)
from sfx_duck.errors import listing
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.present.charts.parts import Spec, layer, number_tip, text_tip
from sfx_duck.present.charts.titles import compared_effect
from sfx_duck.present.charts.units import unit_of
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.groups import group_names, is_trait
from sfx_duck.present.variation import noise_remarks
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by

_MAX_LINES = 50
_LABEL_MARGIN = 24  # pixels
_LIGHT_GREY = "#bbbbbb"
_HOLLOW = {"expr": "background"}  # white would look filled on a dark page
# Each claim's words in the legend, and the fill of its dots.
_DOTS: dict[Claim, tuple[str, object]] = {
    Claim.FINDING: ("Confirmed by the outcomes", parts.BLUE),
    Claim.UNCONFIRMED: ("The model's, not confirmed", _LIGHT_GREY),
    Claim.UNCHECKED: ("The model's, not checked", _LIGHT_GREY),
    Claim.NOTHING: ("Could be chance", _HOLLOW),
}
_NUMBER_FORMAT = ",.4~g"


@dataclass
class _Line:
    """One variable or level, over all populations that are drawn."""

    key: tuple[str, str | None]  # the variable and the level
    label: str
    strengths: list[float] = field(default_factory=list)  # standardised; one for each population


def means_spec(findings: Findings, options: ChartOptions) -> Spec:
    """The chart of the variables that were named, or else of all traits."""
    record = findings.record
    options.refuse_limits("y")
    populations = group_by(_chosen_rows(findings, options), "population")
    figure = Figure(record, options, dict.fromkeys(populations, ()), can_colour=True)
    figure.unit = unit_of(record, is_gap=True)
    figure.remarks += noise_remarks(findings, figure.populations)

    panels = [populations[label] for label in figure.populations]
    lines, remarks = _choose_lines(panels, shown_columns(record).strength)
    figure.remarks += remarks
    figure.rows = _chart_data(findings, panels, lines)
    line_height = 12 + 10 * len(figure.populations) if figure.is_coloured else 20
    figure.height = int(options.height or max(line_height * len(lines), 60))
    figure.width = int(options.width or min(figure.width, 440))
    figure.axis_pixels = parts.label_pixels(line.label for line in lines) + _LABEL_MARGIN

    title = "Which traits go with the effect"
    subtitle = (
        f"Effect of {compared_effect(record)}{figure.among()}. "
        f"Lines are {wording.confidence(record)} pointwise intervals."
    )
    transforms = [parts.label_lookup("line", "variable", [line.label for line in lines])]
    return figure.spec(_layers(figure, findings), title, subtitle, transforms)


def _chosen_rows(findings: Findings, options: ChartOptions) -> list[Row]:
    """Those of the named variables. By default the traits or, if no trait varies, all rows."""
    rows = without_redundant_levels(findings.rows("ca_moments"))
    chosen = options.chosen_variables(findings.record, group_by(rows, "variable"))
    if chosen:
        return [row for row in rows if row["variable"] in chosen]

    traits = [row for row in rows if is_trait(findings.record, row["variable"])]
    if any(standardised(row, "diff") is not None for row in traits):
        return traits
    return rows


def _choose_lines(panels: Sequence[Sequence[Row]], column: str) -> tuple[list[_Line], list[str]]:
    """The strongest lines from the top down, and remarks on what is left out."""
    candidates: dict[tuple[str, str | None], _Line] = {}
    constant_labels = []
    for rows in panels:
        for row in rows:
            strength = standardised(row, column)
            if strength is None:
                constant_labels.append(wording.shortened(row_label(row)))
            else:
                line = candidates.setdefault(_key(row), _Line(_key(row), row_label(row)))
                line.strengths.append(strength)

    constants = listing(dict.fromkeys(constant_labels), 6)
    if not candidates:
        raise NothingToDraw(
            f"There is nothing to draw: {constants} is constant or missing. Choose other variables."
        )

    # The largest in any population are kept, and then ordered by their mean over the populations.
    lines = list(candidates.values())
    lines.sort(key=lambda line: max(map(abs, line.strengths)), reverse=True)
    lines = lines[:_MAX_LINES]
    lines.sort(key=lambda line: sum(line.strengths) / len(line.strengths), reverse=True)

    remarks = []
    if len(lines) < len(candidates):
        remarks.append(
            f"The {len(lines)} largest of {len(candidates):,} traits. Name variables to see others."
        )
    if constant_labels:
        remarks.append(f"Left out where constant or missing: {constants}.")
    return lines, remarks


def _chart_data(
    findings: Findings, panels: Sequence[Sequence[Row]], lines: Sequence[_Line]
) -> list[Spec]:
    """A row for each dot."""
    columns = shown_columns(findings.record)
    claims = Claims.of(findings)
    positions = {line.key: position for position, line in enumerate(lines)}
    data = []
    for panel, rows in enumerate(panels):
        for row in rows:
            strength = standardised(row, columns.strength)
            if strength is None or _key(row) not in positions:
                continue
            claim = claims.trait(row)
            verdict, _ = _DOTS[claim]
            dot = {
                "panel": panel,
                "line": positions[_key(row)],
                "clear": claim is Claim.FINDING,
                "verdict": verdict,
                "p_outcomes": parts.rounded(row.get("p_outcomes")),
                "most": parts.rounded(row[columns.most]),
                "least": parts.rounded(row[columns.least]),
                columns.strength: parts.rounded(row[columns.strength]),
                columns.p_value: parts.rounded(row[columns.p_value]),
                "scaled": parts.rounded(strength),
                "scaled_lower": parts.rounded(standardised(row, f"{columns.strength}_lower")),
                "scaled_upper": parts.rounded(standardised(row, f"{columns.strength}_upper")),
            }
            data.append(dot)
    return data


def _key(row: Row) -> tuple[str, str | None]:
    return row["variable"], row["level"]


def _layers(figure: Figure, findings: Findings) -> list[Spec]:
    options = figure.options
    values = figure.values("scaled_upper")
    if findings.record.variation_was_tested:
        x_title = "Change in the effect per standard deviation of the trait"
        x_axis = figure.effect_axis("x", x_title, values)
    else:
        x_title = "Most minus least, in standard deviations"
        x_axis = parts.number_axis(options.x_title, x_title, values, figure.width)
    x = parts.field("scaled", scale=parts.scale(options.limits("x"), zero=True), axis=x_axis)

    y_axis = parts.level_axis(options.y_title, "", grid=True, ticks=False, labelPadding=6)
    shared: Spec = {
        "y": parts.sorted_field("variable", "line", axis=y_axis),
        "tooltip": _tooltip(figure, findings),
    }
    colour: Spec = {"value": parts.BLUE}
    if figure.is_coloured:  # the populations lie side by side, with grid lines between variables
        colour = figure.population_colour()
        shared["yOffset"] = parts.offset_field("panel", len(figure.populations))
        shared["y"] |= {"scale": {"padding": 0}, "axis": y_axis | {"tickBand": "extent"}}

    ink = parts.GREY if figure.is_coloured else parts.BLUE
    legend = parts.legend(
        direction="vertical", symbolStrokeColor=ink, symbolStrokeWidth=1.5, symbolOpacity=1
    )
    drawn = set(figure.values("verdict"))
    fills = {}
    for claim, (verdict, fill) in _DOTS.items():
        if verdict in drawn:
            fills[verdict] = ink if claim is Claim.FINDING else fill
    verdict_fill = parts.styled_field("verdict", fills, legend)
    interval = {"x": x | {"field": "scaled_lower"}, "x2": {"field": "scaled_upper"}}
    dot = shared | {"x": x, "color": colour}
    dot_style: Spec = {"size": 55, "opacity": 1, "strokeWidth": 1.5}
    return [
        parts.zero_line("x"),
        layer("rule", shared | interval | {"color": colour}, strokeWidth=2),
        layer("point", dot | {"fill": verdict_fill}, **dot_style),
        # A finding's fill is for the legend. This covers it with the dot's colour.
        layer("circle", dot, "datum.clear", aria=False, **dot_style),
    ]


def _tooltip(figure: Figure, findings: Findings) -> list[Spec]:
    labels = group_names(findings).labels
    if findings.record.variation_was_tested:
        strength_tip = figure.effect_tip("slope", "Change per unit")
        p_value_tip = number_tip("p_robust", "Robust p-value", ".3f")
    else:
        strength_tip = number_tip("diff", "Difference", _NUMBER_FORMAT)
        p_value_tip = number_tip("p_joint", "Joint p-value", ".3f")
    tests = [p_value_tip]
    if any(p_value is not None for p_value in figure.values("p_outcomes")):
        tests.append(number_tip("p_outcomes", "P-value on the outcomes", ".3f"))
    return figure.tooltip(
        text_tip("variable", "Variable"),
        number_tip("most", labels["most"], _NUMBER_FORMAT),
        number_tip("least", labels["least"], _NUMBER_FORMAT),
        strength_tip,
        *tests,
    )
