"""Which of many hypotheses to reject.

Summaries and `--help` import this module, so it does without numpy.
"""

from __future__ import annotations

from collections.abc import Sequence


def benjamini_hochberg(p_values: Sequence[float], alpha: float) -> list[bool]:
    """Whether each hypothesis is rejected, at a false discovery rate of `alpha`.

    Among m p-values, find the largest k for which the k-th smallest is at most alpha * k / m.
    Those k are rejected (Benjamini and Hochberg, 1995).
    """
    largest_rejected = -1.0  # below every p-value
    for rank, p_value in enumerate(sorted(p_values), start=1):
        if p_value <= alpha * rank / len(p_values):
            largest_rejected = p_value
    return [p_value <= largest_rejected for p_value in p_values]
