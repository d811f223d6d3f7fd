"""A seed gives the multipliers that it gave in the releases, to the last bit."""

import hashlib
import warnings

import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx

STRATIFIED = {"strata": "stratum", "cluster": "cluster"}
# Rows, options, and the checksum that release eccc047 gives.
DESIGNS = {
    "many uneven strata": (6000, {"strata": "many", "refit": "linear"}, "eea8d4577635"),
    "rows": (300, {}, "acc33d7e609c"),
    "weighted": (300, {"bootstrap": "weighted"}, "dc846cc9caf0"),
    "uneven buckets": (6000, {"strata": "few", "refit": "linear"}, "d2f4a1f50688"),
    "adjust": (300, STRATIFIED | {"lonely_strata": "adjust"}, "87bd8712ae03"),
    "certainty": (300, STRATIFIED | {"lonely_strata": "certainty"}, "739c45d83006"),
    "merge": (300, STRATIFIED | {"lonely_strata": "merge"}, "073f9693fc38"),
}


def checksum(rows, options):
    position = np.arange(rows)
    data = pd.DataFrame({"id": position, "d": position % 2, "y": np.sin(position)})
    data["few"] = position**2 % 7
    data["many"] = position**2 % 701 - 100
    data["stratum"] = np.where(position % 100, position % 11, position + 20)
    data["cluster"] = position**3 % 13
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sfx.fit("y ~ d", data, var="d", draws=20, **options)
    weights = fit.weight_columns().to_pandas().sort_values("id").filter(regex=r"sfx_w\d")
    return hashlib.sha256(weights.to_numpy("<f4").tobytes()).hexdigest()[:12]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_multipliers_are_those_of_the_release(design):
    rows, options, released = DESIGNS[design]
    assert checksum(rows, options) == released
