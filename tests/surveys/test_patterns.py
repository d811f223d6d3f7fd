"""Patterns for replicates and imputations, and letter case."""

import re

import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck.sample.columns.patterns import chosen_names
from tests.support import people, table
from tests.surveys import replicates

DATA = people(200)
FACTORS = replicates.delete_a_group(DATA.id.to_numpy(), 10)
JACKKNIFE = {"var": "d", "replicate_type": "jk1", "draws": 20, "threads": 1}


@pytest.mark.parametrize(
    ("pattern", "names", "chosen"),
    [
        (r"W\d+", "W w1 w2", "w1 w2"),
        (re.compile(r"W \d+", re.VERBOSE), "W w1 w2", "w1 w2"),
        ("^W", "W w1 w2", "w1 w2"),
        ("^w", "W w1 W2", "w1 W2"),
        (r"w\d+", "W w1 w2 W99", "w1 w2"),
        (r"(?i)w\d*", "W w1 w2 W3", "w1 w2 W3"),
        (r"W\D", "W wa wb w1", "wa wb"),
    ],
)
def test_case_is_ignored_unless_the_spelling_finds_columns(pattern, names, chosen):
    assert chosen_names(pattern, names.split(), "role", never="W").names == chosen.split()


@pytest.mark.parametrize("weights", ["W", "w", "w * 1"])
def test_the_weight_is_no_replicate(weights):
    data = replicates.beside(DATA, FACTORS, prefix="w").rename(columns={"w": "W"})
    result = sfx.spe("y ~ d * x", data, weights=weights, replicate_weights="^W", **JACKKNIFE)
    _, variance = replicates.by_formula(DATA, FACTORS, 0.9)
    assert table(result, "ape").se[0] == pytest.approx(variance**0.5)


def test_replicates_that_are_missed_by_their_case_are_named():
    data = replicates.beside(DATA, FACTORS).rename(columns={"rw10": "RW10"})
    fit = sfx.fit("y ~ d * x", data, weights="w", replicate_weights=r"rw\d+", **JACKKNIFE)
    assert "chose 9 columns, but not 'RW10'" in " ".join(fit.notes)


def test_implicates_pair_up_by_number_in_any_case():
    noise = np.random.default_rng(0).normal(size=(3, 200))
    data = DATA.assign(SCORE=0.0, SCORE2=DATA.y + noise[1], Score1=DATA.y + noise[0])
    data = data.assign(V1=DATA.x + noise[0], V2=DATA.x + noise[2])

    def estimate(**imputations):
        result = sfx.spe("score ~ d * v", data, var="d", imputations=imputations, draws=10)
        return table(result, "ape").estimate[0]

    listed = estimate(score=["Score1", "SCORE2"], v=["V1", "V2"])
    assert estimate(score="^score", v=r"v\d") == pytest.approx(listed)
