"""Sums by PSU give the same draws whether they are kept sparse or dense."""

import functools

import numpy as np

from sfx_duck.engine.summaries import Scatter, add, as_matrix
from sfx_duck.sample.resampling.draws import Multipliers


def test_scattered_sums_combine_as_the_plain_product_does():
    rng = np.random.default_rng(0)
    multipliers = rng.exponential(size=(70, 4000)).astype(np.float32)
    # Sparse throughout, dense from the third batch on, and too few cells for a matrix product.
    for cells, amounts, is_sparse in [(30, 500, True), (30, 3000, False), (2, 3000, False)]:
        expected, batches = np.zeros((cells, 4000)), []
        for _ in range(4):
            places, values = rng.integers(0, expected.size, amounts), rng.normal(size=amounts)
            np.add.at(expected.reshape(-1), places, values)
            batches.append(Scatter(places, values, expected.shape))
        total = as_matrix(functools.reduce(add, batches))
        assert isinstance(total, np.ndarray) != is_sparse
        in_draws = Multipliers(multipliers).combine(total[np.arange(1, cells)], slice(3, None))
        np.testing.assert_allclose(in_draws, multipliers[3:] @ expected[1:].T, atol=1e-11)
