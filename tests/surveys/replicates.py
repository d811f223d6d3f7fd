"""Replicate factors as publishers make them, and a plain estimator to compare with.

Factors are (rows, replicates), and multiply the sampling weights. They are made from each row's
primary sampling unit, `psu`, and the `count` of replicates.
"""

import numpy as np
import pandas as pd
from scipy import linalg


def _signs(count):
    """Orthogonal rows: a Hadamard matrix, or where Sylvester has none, Paley's or a doubled one."""
    is_power_of_two = count & (count - 1) == 0
    if is_power_of_two:
        return linalg.hadamard(count)[1:]
    prime = count - 1
    if any(prime % divisor == 0 for divisor in range(2, prime)):
        half = np.vstack([np.ones(count // 2), _signs(count // 2)])
        return np.kron(linalg.hadamard(2), half)[1:]
    symbols = np.where(np.isin(np.arange(prime), np.arange(1, prime) ** 2 % prime), 1, -1)
    return np.column_stack([np.ones(prime), linalg.circulant(symbols)])


def delete_a_group(psu, count):
    """The jackknife jk1: each replicate drops one group of PSUs."""
    is_kept = psu[:, None] % count != np.arange(count)
    return np.where(is_kept, count / (count - 1), 0.0)


def paired(psu, count):
    """The jackknife jk2: each replicate drops one PSU of a pair, and doubles the other."""
    is_in_pair = psu[:, None] // 2 % count == np.arange(count)
    return np.where(is_in_pair, 2.0 * (psu[:, None] % 2), 1.0)


def fay(psu, count, rho=0.5):
    """Balanced half-samples of pairs of PSUs, in which the other half keeps the share `rho`."""
    return 1 + (1 - rho) * _signs(count)[psu // 2 % (count - 1)] * (2 * (psu[:, None] % 2) - 1)


def successive_differences(position, count):
    """Neighbours in the list are compared, in cycles that pair other rows of the matrix."""
    signs = _signs(count)
    rows = count - 1
    step = 1 + position // rows % (rows - 1)
    return 1 + (signs[position % rows] - signs[(position + step) % rows]) / 2**1.5


def beside(data, factors, weights="w", prefix="rw"):
    """The data with replicate columns: the factors, times the column `weights` if it is given."""
    names = [f"{prefix}{index + 1}" for index in range(factors.shape[1])]
    values = factors * data[[weights]].to_numpy() if weights else factors
    return data.join(pd.DataFrame(values, index=data.index, columns=names))


def average_effect(data, w, y="y"):
    """The average effect of d in y ~ d * x, under the weights `w`."""
    x = np.column_stack([np.ones(len(data)), data.x, data.d, data.d * data.x])
    beta = np.linalg.solve((x.T * w) @ x, (x.T * w) @ data[y])
    return np.average(beta[2] + beta[3] * data.x, weights=w)


def by_formula(data, factors, scale, y="y"):
    """The average effect, and its variance by the publisher's formula."""
    w = data.w.to_numpy()
    full = average_effect(data, w, y)
    replicated = np.array([average_effect(data, w * factor, y) for factor in factors.T])
    return full, np.sum(scale * (replicated - full) ** 2)


def rubin(estimates, variances):
    """The pooled estimate, its error, and the share of its variance that is due to imputation."""
    between = (1 + 1 / len(estimates)) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(variances, axis=0) + between
    return np.mean(estimates, axis=0), np.sqrt(total), between / total
