"""What all analyses of a fit say together about one comparison in one population: a *case*."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from sfx_duck.analyses.segments.evidence import VariableRows, clearly_differing, has_scores
from sfx_duck.analyses.validate.payoff import Payoff, payoff, payoff_of_sound_ranking
from sfx_duck.present import wording
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

MAX_LISTED = 4  # cases that an answer lists one by one
# Segments are a second chance to find a pattern, after the test of the formula's terms. They
# overrule that test only at this share of alpha, so that both together err little more than one.
_SECOND_CHANCE = 0.2


class Pattern(Enum):
    """What is known of differences in the effect, from the firmest knowledge to the least."""

    CONFIRMED = "the outcomes show them"
    LEAD = "segments differ, but not clearly enough to overrule the test of the formula's terms"
    MODEL_ONLY = "the model implies them, and the outcomes do not confirm them"
    UNCHECKED = "the model implies them, and the outcomes could not be asked"
    NOTHING = "they may be noise"
    NOT_EXAMINED = "nothing in this result looked for them"


_PATTERNS = {
    Claim.FINDING: Pattern.CONFIRMED,
    Claim.UNCONFIRMED: Pattern.MODEL_ONLY,
    Claim.UNCHECKED: Pattern.UNCHECKED,
    Claim.NOTHING: Pattern.NOTHING,
}


@dataclass(frozen=True)
class Case:
    """One comparison in one population."""

    analyses: Mapping[str, Findings]  # of this comparison alone, by name
    population: str
    arms: Sequence[Row]  # this population's rows of the table `arms`, if the fit has several

    @property
    def lead(self) -> Findings:
        """The first analysis. All of them have the fit's record and its table `variation`."""
        return next(iter(self.analyses.values()))

    @property
    def record(self) -> RunRecord:
        return self.lead.record

    @cached_property
    def claims(self) -> Claims:
        return Claims.of(self.lead)

    @property
    def has_other_populations(self) -> bool:
        return len(self.lead.rows("populations")) > 1

    @property
    def name(self) -> str:
        """What tells it from the others: "email vs control in region=north". "" if it is alone."""
        parts = []
        if self.record.comparison_count > 1:
            parts.append(str(self.record.comparison))
        if self.has_other_populations:
            parts.append(self.population)
        return " in ".join(map(wording.shortened, parts))

    def rows(self, analysis: str, table: str) -> list[Row]:
        """This population's rows of an analysis's table; none if the result lacks it."""
        if analysis not in self.analyses:
            return []
        return self.analyses[analysis].rows_by_population(table).get(self.population, [])

    @property
    def average(self) -> Row | None:
        """Its row of the table `ape`."""
        return next(iter(self.rows("spe", "ape")), None)

    @property
    def variation(self) -> Row:
        """Its row of the table `variation`. Runs of the first release have none."""
        return self.lead.rows_by_population("variation").get(self.population, [{}])[0]

    @cached_property
    def clear_variables(self) -> list[VariableRows]:
        """The variables whose segments' own outcomes clearly differ, the clearest first."""
        if not self._has_outcomes_by_segment:
            return []
        clear = clearly_differing(self.analyses["segments"])
        return [variable for variable in clear if variable.population == self.population]

    @cached_property
    def pattern(self) -> Pattern:
        """Whether the effect differs within this population."""
        if not self.record.variation_was_tested:
            return Pattern.NOT_EXAMINED
        pattern = _PATTERNS[self.claims.within(self.population)]
        if pattern is Pattern.CONFIRMED:
            return pattern
        # If a learner's ranking pays on unseen outcomes, the effect differs whatever the formula.
        if self._payoff_alone is Payoff.PAYS:
            return Pattern.CONFIRMED

        formula_was_tested = self.claims.p_outcomes is not None
        if self.clear_variables:
            strict_alpha = _SECOND_CHANCE * self.claims.alpha / len(self.claims.by_population)
            p_equal = self.clear_variables[0].p_equal or 0
            is_clear = p_equal <= strict_alpha or not formula_was_tested
            return Pattern.CONFIRMED if is_clear else Pattern.LEAD
        if self.variation.get("sd") or self._has_outcomes_by_segment:
            return pattern
        return Pattern.NOT_EXAMINED

    @property
    def between(self) -> Pattern:
        """Whether the average effect differs between this comparison's populations."""
        if self.claims.p_between is None or self.record.variation_source == "nothing":
            return Pattern.NOT_EXAMINED
        return _PATTERNS[self.claims.between]

    @property
    def payoff(self) -> Payoff | None:
        """None without a held-out check. A lead is more once the segments have borne it out."""
        if self._payoff_alone is Payoff.LEAD and self.pattern is Pattern.CONFIRMED:
            return payoff_of_sound_ranking(self.analyses["validate"], self.population)
        return self._payoff_alone

    @cached_property
    def _payoff_alone(self) -> Payoff | None:
        if not self.rows("validate", "validation"):
            return None
        return payoff(self.analyses["validate"], self.population)

    @property
    def _has_outcomes_by_segment(self) -> bool:
        if not self.rows("segments", "segments"):
            return False
        segments = self.analyses["segments"]
        return has_scores(segments) and not segments.record.scores_in_doubt


def cases_of(analyses: Sequence[Findings]) -> list[Case]:
    """The cases of the first analysis's fit. Analyses of other fits are left out."""
    lead = analyses[0]
    by_comparison: dict[str | None, dict[str, Findings]] = {}
    for findings in analyses:
        if _fit_of(findings.record) == _fit_of(lead.record):
            for compared in findings.by_comparison():
                of_comparison = by_comparison.setdefault(compared.record.comparison, {})
                of_comparison.setdefault(compared.name, compared)

    arms = lead.rows_by_population("arms")
    cases = []
    for of_comparison in by_comparison.values():
        first = next(iter(of_comparison.values()))
        # A population that is too small to summarise has no row in `variation`.
        for row in first.rows("variation") or first.rows("populations"):
            cases.append(Case(of_comparison, row["population"], arms.get(row["population"], [])))
    return cases


def _fit_of(record: RunRecord) -> tuple[object, ...]:
    return record.formula, record.var, record.compare, record.rows_used, record.subgroup, record.by


def firmest(cases: Sequence[Case]) -> Pattern:
    """The firmest of the patterns within and between these cases."""
    found = {case.pattern for case in cases} | {case.between for case in cases}
    return next(pattern for pattern in Pattern if pattern in found)


def named(cases: Sequence[Case]) -> str:
    """The names of some cases, for a sentence."""
    return wording.joined([case.name for case in cases], MAX_LISTED)
