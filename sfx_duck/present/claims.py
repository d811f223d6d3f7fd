"""What a result may claim. Every sentence, chart and warning about variation asks here.

Fitted effects always differ, by noise alone or because the formula is wrong. So a pattern is a
finding only if the outcomes confirm it. One that only the model shows is given as the model's.
The view `clear_traits` repeats the rule for traits in SQL.

With several arms, each comparison is another chance of a false claim. So each gets an equal share
of `alpha` (Bonferroni's rule), while its intervals and p-values stay those of a fit of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from sfx_duck.tables import verdicts
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row


class Claim(Enum):
    """How firmly a pattern may be stated."""

    FINDING = "the outcomes confirm it"
    UNCONFIRMED = "the model implies it, and the outcomes do not confirm it"
    UNCHECKED = "the model implies it, and the outcomes were not asked"  # qr, or an earlier release
    NOTHING = "it may be noise"


@dataclass(frozen=True)
class Claims:
    """The claims of one analysis and one comparison, from its table `variation`."""

    alpha: float  # this comparison's share of the run's
    comparison_count: int
    p_outcomes: float | None  # one test for the whole sample
    p_between: float | None
    by_population: dict[str, Claim]  # that the effect differs between people within each
    # The populations whose curve and groups may be described, since the model's effects there are
    # more than noise. The outcomes can confirm a pattern that the model fits too noisily for that.
    ranked: list[str]

    @classmethod
    def of(cls, findings: Findings) -> Claims:
        """Runs of the first release have no rows in `variation`, and the next ones no verdict."""
        record, rows = findings.record, findings.rows("variation")
        assert not record.has_several_comparisons, "ask each of findings.by_comparison()"
        alpha = verdicts.alpha_of_each(record.alpha, record.comparison_count)
        in_model = verdicts.varying_in_model(rows, alpha)
        by_population = {}
        for row in rows:
            verdict = row.get("verdict")
            if verdict is None:
                verdict = verdicts.MODEL_ONLY if row["population"] in in_model else verdicts.NONE
            by_population[row["population"]] = claim_of(verdict, row.get("p_outcomes"))
        shared: Row = rows[0] if rows else {}
        return cls(
            alpha=alpha,
            comparison_count=record.comparison_count,
            p_outcomes=shared.get("p_outcomes"),
            p_between=shared.get("p_between"),
            by_population=by_population,
            ranked=in_model,
        )

    def within(self, population: str) -> Claim:
        """That the effect differs between the people of this population."""
        return self.by_population.get(population, Claim.NOTHING)

    def populations_with(self, claim: Claim) -> list[str]:
        return [label for label in self.by_population if self.within(label) is claim]

    def of_model(self, is_clear_in_model: bool) -> Claim:
        """A difference between populations. Its own test takes the formula as true."""
        if not is_clear_in_model:
            return Claim.NOTHING
        return Claim.FINDING if self.passes(self.p_outcomes) else _not_confirmed(self.p_outcomes)

    @property
    def between(self) -> Claim:
        """That the populations' average effects differ."""
        return self.of_model(self.passes(self.p_between))

    def trait(self, row: Row) -> Claim:
        """That the effect goes with the variable in this row of the table ca_moments."""
        claim = self.within(row["population"])
        if claim is Claim.NOTHING or not self.passes(row["p_robust"]):
            return Claim.NOTHING
        if claim is Claim.FINDING and self.passes(row.get("p_outcomes")):
            return Claim.FINDING
        if row["population"] not in self.ranked:
            return Claim.NOTHING
        return _not_confirmed(self.p_outcomes)

    def average_is_clear(self, row: Row) -> bool:
        """Whether the average in this row of the table `ape` clearly differs from zero."""
        if row.get("p_value") is not None:
            return self.passes(row["p_value"])
        # Runs of earlier releases have only an interval, and only one comparison.
        if self.comparison_count > 1 or row["lower"] is None or row["upper"] is None:
            return False
        return not row["lower"] <= 0 <= row["upper"]

    def passes(self, p_value: float | None) -> bool:
        """Whether a test was made, and rejects even when all comparisons are allowed for."""
        return p_value is not None and p_value <= self.alpha


def claim_of(verdict: str, p_outcomes: float | None) -> Claim:
    """What a value of the column `verdict` allows."""
    if verdict == verdicts.CONFIRMED:
        return Claim.FINDING
    if verdict == verdicts.MODEL_ONLY:
        return _not_confirmed(p_outcomes)
    return Claim.NOTHING


def _not_confirmed(p_outcomes: float | None) -> Claim:
    return Claim.UNCHECKED if p_outcomes is None else Claim.UNCONFIRMED
