"""Each engine evaluates the units near a threshold where they lie, if they are too many to keep."""

import pytest

import sfx_duck as sfx
from sfx_duck.effects.one_step import groups, near_threshold
from sfx_duck.sample import staging
from tests.engines.comparing import assert_same, shuffled, survey


@pytest.mark.extended
def test_crowded_groups_agree_with_those_in_memory(place, monkeypatch):
    rows = survey(6000)
    options = {"var": "d", "draws": 20, "row_id": "id", "refit": "linear", "weights": "w"}
    variables = ["gappy", "g"]
    monkeypatch.setattr(groups, "CROWDED_UNITS", 10)
    in_memory = sfx.fit("y ~ d * (x + z)", rows, **options)
    means, summaries = in_memory.ca(variables=variables), in_memory.subpop(variables=variables)

    monkeypatch.setattr(near_threshold, "NEAR_UNITS", 10)
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 2048)
    on_engine = sfx.fit("y ~ d * (x + z)", place(shuffled(rows), files=2), **options)
    assert_same(on_engine.ca(variables=variables), means)
    assert_same(on_engine.subpop(variables=variables), summaries)
