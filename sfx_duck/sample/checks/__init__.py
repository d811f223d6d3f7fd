"""Warnings about data that fits without an error, and yet gives a wrong answer."""

from __future__ import annotations

from sfx_duck.notes import Notes, warning
from sfx_duck.sample.checks import clusters, count_weights, missing_codes, stored_terms
from sfx_duck.sample.columns.inputs import staged_inputs
from sfx_duck.sample.sample import Sample

_CHECKS = (missing_codes.check, stored_terms.check, count_weights.check, clusters.check)


def check_sample(sample: Sample) -> Notes:
    """They read the pilot. Only a design with clusters costs a pass."""
    inputs = staged_inputs(sample.roles.columns.values(), sample.staged)
    pilot = sample.pilot().single_batch
    assert pilot is not None
    counting = pilot if pilot.weight.all() else pilot.take(pilot.weight > 0)
    if not counting.size:
        return ()
    return tuple(warning(text) for check in _CHECKS for text in check(sample, inputs, counting))
