"""The real spread of effects, where draws lose the only level that gives any."""

import numpy as np
import pytest

import sfx_duck as sfx
from tests.support import people


@pytest.mark.parametrize(("private_schools", "is_bounded"), [(2, False), (10, True)])
def test_an_end_that_the_draws_cannot_place_is_null(private_schools, is_bounded):
    data = people(400).assign(school=lambda d: d.id % 20)
    data["private"] = data.school < private_schools
    data["y"] = 3 * data.d * data.private + np.random.default_rng(1).normal(size=400)
    result = sfx.spe("y ~ d * private", data, var="d", cluster="school", draws=100)
    (row,) = result.tables["variation"].to_pyarrow().to_pylist()
    assert 0 <= row["real_sd_lower"] < row["real_sd"]
    if is_bounded:
        assert row["real_sd_upper"] > row["real_sd"]
    else:
        assert row["real_sd_upper"] is None
    assert "nan" not in str(result).split()
