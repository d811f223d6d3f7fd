"""Checks for data that fits without an error, and yet gives a wrong answer.

Each module has a function `check(sample, inputs, pilot)` that yields the text of its warnings.
`inputs` tells where the formula's raw columns are staged, and `pilot` is a random subsample of the
rows of positive weight. A new check is a new module and an entry in `_CHECKS`.
"""

from __future__ import annotations

from sfx_duck.notes import Notes, warning
from sfx_duck.sample.checks import (
    clusters,
    count_weights,
    missing_codes,
    repeated_rows,
    staggered,
    stored_terms,
)
from sfx_duck.sample.columns.inputs import staged_inputs
from sfx_duck.sample.sample import Sample

_CHECKS = (
    missing_codes.check,
    stored_terms.check,
    count_weights.check,
    repeated_rows.check,
    clusters.check,
    staggered.check,
)


def check_sample(sample: Sample) -> Notes:
    """The warnings of all checks. They read the pilot; clusters, panels and copies cost a pass."""
    inputs = staged_inputs(sample.roles.columns.values(), sample.staged)
    pilot = sample.pilot().single_batch
    assert pilot is not None
    if not pilot.weight.all():
        pilot = pilot.take(pilot.weight > 0)
    if not pilot.size:
        return ()
    texts: list[str] = []
    for check in _CHECKS:
        texts += check(sample, inputs, pilot)
    return tuple(map(warning, texts))
