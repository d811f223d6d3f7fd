"""Whether effects vary, in words: a summary's opening, a chart's remarks, and the warnings.

claims.py decides what may be said, and this module says it.
"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.errors import listing
from sfx_duck.notes import Notes, warning
from sfx_duck.present import wording
from sfx_duck.present.claims import Claim, Claims, claim_of
from sfx_duck.present.numbers import is_finite, p_equals
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord
from sfx_duck.tables.verdicts import varying_in_model

_NOT_TESTED = (
    "This run was stored before sfx-duck tested whether effects vary, so its range and its groups "
    "could be noise. Run it again to find out."
)
_ADVICE = "To let it vary by trait, add interactions, as in 'y ~ d * (a + b)'."
# Neither test looks beyond the formula, as a learner or a trait outside it may.
_SCOPE = "in the ways that the formula allows"

# In these, {} stands for the populations, where there are several.
_GROUP_WARNINGS = {
    Claim.NOTHING: "With no clear sign that effects vary{}, the most and least affected may be "
    "picked by noise. Do not act on their means, distributions, rows or confidence sets.",
    Claim.UNCONFIRMED: "The outcomes do not confirm that effects vary{}, so the most and least "
    "affected are only the model's. Do not act on them without other evidence.",
    Claim.UNCHECKED: "The outcomes could not be used to check that effects vary{}, so the most and "
    "least affected are the model's. They hold only if its formula is right.",
    Claim.FINDING: "The outcomes show that effects vary{}, but the model fits that loosely, so the "
    "most and least affected may be picked by noise. Do not act on their rows or confidence sets.",
}
_CHART_REMARKS = {
    Claim.NOTHING: "No clear sign that the effect varies{}: this may be noise.",
    Claim.UNCONFIRMED: "The variation{} is the model's: the outcomes do not confirm it.",
    Claim.UNCHECKED: "The variation{} is the model's: it was not checked against the outcomes.",
    Claim.FINDING: "The effect varies{}, but the model fits that loosely: this may be noise.",
}


def warn_of_noisy_groups(
    variation: Sequence[Row], classified: Sequence[str], alpha: float
) -> Notes:
    """Warnings of the `classified` populations whose groups are no finding."""
    claims = {row["population"]: claim_of(row["verdict"], row["p_outcomes"]) for row in variation}
    ranked = varying_in_model(variation, alpha)
    sound = [label for label in ranked if claims[label] is Claim.FINDING]
    doubtful = [label for label in classified if label not in sound]
    warnings = []
    for claim, text in _GROUP_WARNINGS.items():
        labels = [label for label in doubtful if claims.get(label, Claim.NOTHING) is claim]
        if labels:
            where = f" in {listing(labels, 6)}" if len(variation) > 1 else ""
            warnings.append(warning(text.format(where)))
    return tuple(warnings)


def is_group_warning(text: str) -> bool:
    """Whether `warn_of_noisy_groups` made this warning. A study's answers say the same."""
    return any(template.partition("{}")[0] in text for template in _GROUP_WARNINGS.values())


def noise_remarks(findings: Findings, populations: Sequence[str]) -> list[str]:
    """For a chart of these populations: remarks on those whose pattern is no finding."""
    if not findings.record.variation_was_tested:
        return ["Whether effects vary was not tested in this run."]
    claims = Claims.of(findings)
    with_spread = {row["population"] for row in findings.rows("variation") if row["sd"]}
    sound = set(claims.populations_with(Claim.FINDING)) & set(claims.ranked)
    doubtful = [label for label in populations if label in with_spread - sound]
    remarks = []
    for claim, text in _CHART_REMARKS.items():
        labels = [label for label in doubtful if claims.within(label) is claim]
        if labels:
            where = f" in {wording.joined(labels, 3)}" if len(populations) > 1 else ""
            remarks.append(text.format(where))
    return remarks


def variation_sentences(findings: Findings, with_advice: bool = True) -> str:
    """Whether the effect differs: the sentences that open every summary.

    with_advice: also say which formula or option would settle a doubt.
    """
    record = findings.record
    if not record.variation_was_tested:
        return _NOT_TESTED
    rows, claims = findings.rows("variation"), Claims.of(findings)

    sentences = []
    if claims.p_between is not None and record.variation_source != "nothing":
        sentences.append(_between_populations(record, claims))
    if not any(row["sd"] for row in rows):
        whom = "everyone" if record.noun is None else f"all {record.noun}"
        if len(rows) > 1:
            whom += " within a population"
        sentences.append(f"The model gives {whom} the same effect.")
    elif len(rows) == 1:
        sentences += _within_one(record, claims, rows[0])
    else:
        sentences += _within_several(record, claims)

    made = {claims.between, *claims.by_population.values()} - {Claim.NOTHING}
    sentences += _doubts(record, claims, made, with_advice)
    has_no_interaction = bool(made) and record.variation_source in ("link", "quantiles")
    if with_advice and (has_no_interaction or not any(row["sd"] for row in rows)):
        sentences.append(_ADVICE)
    return " ".join(sentences)


def _differs(record: RunRecord) -> str:
    return f"the effect differs between {wording.noun(record)}"


def _between_populations(record: RunRecord, claims: Claims) -> str:
    statement = (
        f"the average effect differs between the {len(claims.by_population):,} populations"
        f"{_test(record, claims.p_between)}."
    )
    if claims.between is Claim.NOTHING:
        return f"There is no clear sign that {statement}"
    if claims.between is Claim.FINDING:
        return wording.capitalised(statement)
    return f"The model implies that {statement}"


def _within_one(record: RunRecord, claims: Claims, row: Row) -> list[str]:
    claim = claims.within(row["population"])
    statement = _differs(record) + wording.among(record, row["population"])
    if claim is Claim.NOTHING:
        # In a subgroup the outcomes' test may pass, since it is of the whole sample.
        shows_nothing = claims.p_outcomes is not None and not claims.passes(claims.p_outcomes)
        test = _test(record, claims.p_outcomes if shows_nothing else row["p_value"])
        return [f"There is no clear sign that {statement} {_SCOPE}{test}.", *_limit(record, row)]

    if claim is not Claim.FINDING:
        spread = _spread(record, row)
        return [f"The model implies that {statement}{f', with {spread}' if spread else ''}."]

    finding = f"{wording.capitalised(statement)}{_test(record, claims.p_outcomes)}."
    if row["population"] not in claims.ranked:
        return [
            finding,
            "The outcomes show that, but the model's own effects are too noisy to say by how "
            "much, so its curve and its groups are not to be relied on.",
        ]
    spread = _spread(record, row)
    return [finding, f"Net of noise, it has {spread}."] if spread else [finding]


def _spread(record: RunRecord, row: Row) -> str:
    """The real effects' spread, as "a standard deviation of 2". "" if it has no interval."""
    lower, upper = row["real_sd_lower"], row["real_sd_upper"]
    if not (is_finite(lower) and is_finite(upper)):
        return ""
    se = (upper - lower) / 3  # roughly, since it only sets the number of digits
    size = wording.gap(record, row["real_sd"], se)
    lower_end, upper_end = (wording.bare_gap(record, end, se) for end in (lower, upper))
    # The test is one-sided and the interval two-sided, so it can reach zero though the test passes.
    if lower_end == wording.bare_gap(record, 0, se):
        return f"a standard deviation of roughly {size}, and at most {upper_end}"
    return (
        f"a standard deviation of {size} "
        f"({wording.confidence(record)} interval {lower_end} to {upper_end})"
    )


def _limit(record: RunRecord, row: Row) -> list[str]:
    """How much variation the data cannot rule out."""
    upper = row["real_sd_upper"]
    if not is_finite(upper):
        return []
    return [
        "Noise alone could spread the fitted effects this far. The real ones could still have a "
        f"standard deviation of up to {wording.gap(record, upper, upper / 3)}."
    ]


def _within_several(record: RunRecord, claims: Claims) -> list[str]:
    count = len(claims.by_population)
    unclear = claims.populations_with(Claim.NOTHING)
    if len(unclear) == count:
        sentences = [
            f"There is no clear sign that {_differs(record)}, {_SCOPE}, within any "
            f"of the {count:,} populations."
        ]
        if claims.passes(claims.p_outcomes) and claims.between is Claim.NOTHING:
            test = _test(record, claims.p_outcomes)
            sentences.append(f"Only in the sample as a whole do the outcomes show variation{test}.")
        return sentences

    sentences = []
    for claim in (Claim.FINDING, Claim.UNCONFIRMED, Claim.UNCHECKED):
        labels = claims.populations_with(claim)
        if not labels:
            continue
        where = wording.joined(labels)
        if len(labels) == count:
            where = f"each of the {count:,} populations"
        statement = f"{_differs(record)} within {where}"
        if claim is Claim.FINDING:
            test = _test(record, claims.p_outcomes, " in the whole sample")
            sentences.append(f"{wording.capitalised(statement)}{test}.")
        else:
            sentences.append(f"The model implies that {statement}.")
    if unclear:
        sentences.append(f"There is no clear sign of that within {wording.joined(unclear)}.")
    return sentences


def _doubts(record: RunRecord, claims: Claims, made: set[Claim], with_advice: bool) -> list[str]:
    """What the outcomes say of the claims that were `made`, and what else could cause them."""
    sentences = []
    if Claim.UNCONFIRMED in made:
        test = _test(record, claims.p_outcomes)
        sentences.append(f"The outcomes do not confirm what the model implies{test}.")
    elif Claim.UNCHECKED in made and record.method == "qr":
        sentences.append("Under quantile regression, that cannot be checked against the outcomes.")
    elif Claim.UNCHECKED in made:
        sentences.append("That was not checked in this run, which has no test of the outcomes.")

    if made and record.variation_source == "link":
        sentences.append(
            f"The model's pattern comes only from its {record.link} link, which ties the effect "
            "to the baseline."
        )
    elif made and record.variation_source == "quantiles":
        sentences.append("It differs only between quantiles of the outcome.")
    elif Claim.UNCONFIRMED in made:
        sentences += _likely_causes(record, with_advice)
    return sentences


def _likely_causes(record: RunRecord, with_advice: bool) -> list[str]:
    """Why a formula with interactions shows a pattern that the outcomes do not."""
    causes = []
    if record.link != "identity":
        causes.append(f"the {record.link} link, which ties the effect to the baseline")
    if record.controls is None:
        causes.append("a curved baseline or a trend that the formula leaves out")
    if not causes:
        return ["It may be chance, or the data may be too few to show it."]
    sentences = [
        f"The pattern may come from {', or from '.join(causes)}. Or it is real, and the data are "
        "too few to show it."
    ]
    if with_advice and record.controls is None:
        sentences.append('To allow for such a baseline or trend, use controls="flexible".')
    return sentences


def _test(record: RunRecord, p_value: float | None, scope: str = "") -> str:
    """A p-value in brackets, with a space in front. "" where there is none."""
    if p_value is None:
        return ""
    if record.alpha / record.comparison_count < p_value <= record.alpha:
        scope += f", which chance can give among {record.comparison_count} comparisons"
    return f" ({p_equals(p_value, record.draws)}{scope})"
