"""The rule behind the column `verdict` of the table `variation`.

Two tests feed it. `p_value` takes the formula as true, and asks whether the fitted effects spread
more than noise would. `p_outcomes` asks the outcomes themselves, for the whole sample at once.
"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.tables.rows import Row
from sfx_duck.uncertainty.multiple_testing import benjamini_hochberg

CONFIRMED = "confirmed"
MODEL_ONLY = "model only"
NONE = "none"


def alpha_of_each(alpha: float, comparison_count: int) -> float:
    """The level at which each comparison is tested, so that any errs with at most `alpha`."""
    return alpha / comparison_count


def varying_in_model(variation: Sequence[Row], alpha: float) -> list[str]:
    """The labels of the populations whose effects clearly vary, if the formula is true.

    Among many populations some pass by chance, so Benjamini and Hochberg's rule chooses.
    """
    p_values = [row["p_value"] for row in variation if row["p_value"] is not None]
    is_rejected = dict(zip(p_values, benjamini_hochberg(p_values, alpha), strict=True))
    populations = []
    for row in variation:
        # Without a p-value, no draw changes the spread: there is none, or it is certain.
        varies = bool(row["sd"]) if row["p_value"] is None else is_rejected[row["p_value"]]
        if varies:
            populations.append(row["population"])
    return populations


def verdicts(variation: Sequence[Row], alpha: float, is_whole_sample: bool) -> list[str]:
    """Each row's verdict. `is_whole_sample` says that the only population holds everyone.

    The outcomes speak of the whole sample, so a part of it must pass the model's test as well.
    """
    in_model = varying_in_model(variation, alpha)
    found = []
    for row in variation:
        outcomes_vary = row["p_outcomes"] is not None and row["p_outcomes"] <= alpha
        if row["population"] in in_model:
            found.append(CONFIRMED if outcomes_vary else MODEL_ONLY)
        else:
            found.append(CONFIRMED if outcomes_vary and is_whole_sample else NONE)
    return found
