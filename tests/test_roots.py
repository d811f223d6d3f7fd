"""Released values of `real_sd` came from scipy's root finder."""

import numpy as np
from scipy import optimize

from sfx_duck.roots import root_between


def test_of_several_roots_it_finds_the_one_that_scipy_does():
    rng = np.random.default_rng(0)
    for _ in range(300):
        heights = np.linspace(-1, 1, 12) + np.pad(rng.normal(size=10), 1)
        power = rng.choice([1, 3])

        def function(x, heights=heights, power=power):
            return float(np.interp(x, np.linspace(0, 2, 12), heights)) ** power - 0.01

        expected = optimize.brentq(function, 0, 2, xtol=1e-9)
        assert abs(root_between(function, 0, 2, 1e-9) - expected) < 1e-14
