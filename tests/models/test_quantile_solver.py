"""The solver reaches the linear program's optimum, as HiGHS finds it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import sfx_duck as sfx
from tests.coverage.study import fit_run
from tests.support import draws_of, people, table

FORMULA = "y ~ d + x + z + rare"


def awkward_data(seed, rows):
    """Heavy tails and a rare level. By the seed, also ties, and unequal or zero weights."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(rows), "d": rng.integers(0, 2, rows)})
    frame["x"], frame["z"] = rng.normal(size=rows), rng.integers(0, 5, rows)
    frame["rare"] = (frame.id < 3).astype(int)
    frame["y"] = frame.d + frame.x + (1 + frame.d) * rng.standard_t(3, rows)
    frame["w"] = rng.exponential(size=rows) ** (seed % 3)
    if seed % 2:
        frame[["y", "x"]] = frame[["y", "x"]].round()
    if seed % 4 > 1:
        frame.loc[(rng.random(rows) < 0.3) & (frame.id > 0), "w"] = 0
    return frame


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame[["d", "x", "z", "rare"]]])


def check_loss(frame, weights, beta, tau):
    residuals = frame.y.to_numpy() - design(frame) @ beta
    return weights @ (residuals * (tau - (residuals < 0)))


def least_loss(frame, weights, tau):
    """By the dual program, which has the same optimum."""
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    x = sparse.csr_array(design(frame).T)
    return -optimize.linprog(-frame.y, A_eq=x, b_eq=np.zeros(5), bounds=bounds).fun


@pytest.mark.parametrize("seed", range(12))
def test_the_objective_equals_that_of_highs(seed):
    rows = [60, 700, 6000][seed // 4]  # four seeds for each size
    frame = awkward_data(seed, rows)
    taus = [0.05, 0.5, 0.83]
    fit = sfx.fit(FORMULA, frame, var="d", method="qr", taus=taus, weights="w", draws=2)
    weight_columns = fit.weight_columns().to_pandas().sort_values("id")
    coefficients = draws_of(fit.spe()).query("quantity == 'coefficient'")
    for (tau, draw), beta in coefficients.groupby(["u", "draw"]).estimate:
        weights = weight_columns[f"sfx_w{draw}" if draw else "w"].to_numpy()
        ours = check_loss(frame, weights, beta.to_numpy(), tau)
        assert ours == pytest.approx(least_loss(frame, weights, tau), rel=1e-8)


@pytest.mark.parametrize("seed", [0, 3])
def test_fits_that_start_from_their_neighbours_are_optimal(seed):
    frame = awkward_data(seed, 1500)
    fit = sfx.fit(FORMULA, frame, var="d", method="qr", weights="w", draws=2, refit="linear")
    fits = list(table(fit, "coefficients").groupby("tau").estimate)
    assert len(fits) == 91
    for tau, beta in fits[::6]:
        ours = check_loss(frame, frame.w.to_numpy(), beta.to_numpy(), tau)
        assert ours == pytest.approx(least_loss(frame, frame.w.to_numpy(), tau), rel=1e-8)


def test_a_streamed_fit_has_no_direction_of_descent():
    frame = awkward_data(2, 300_000).sort_values("y")
    tau = 0.3
    fit = sfx.fit(FORMULA, frame, var="d", method="qr", taus=[tau], weights="w", draws=2)
    x, w = design(frame), frame.w.to_numpy()
    residuals = frame.y.to_numpy() - x @ table(fit, "coefficients").estimate.to_numpy()
    on_fit = (np.abs(residuals) < 1e-9) & (w > 0)
    # At the optimum the interpolated rows can balance all others with scores in their range.
    others_score = (w * (tau - (residuals < 0)))[~on_fit] @ x[~on_fit]
    scores = np.linalg.solve(x[on_fit].T * w[on_fit], -others_score)
    assert ((tau - 1 - 1e-6 <= scores) & (scores <= tau + 1e-6)).all()


@pytest.mark.parametrize(
    ("rows", "taus", "refit"), [(300, [0.5], "exact"), (30_000, None, "linear")]
)
def test_auto_leaves_exact_refits_where_they_would_be_slow(rows, taus, refit):
    curve = sfx.spe("y ~ d * x + z", people(rows), var="d", method="qr", taus=taus)
    assert table(curve, "runs").refit[0] == refit


@pytest.mark.extended
def test_a_draw_in_which_mehrotras_steps_cycle_is_solved():
    fit = fit_run("qr, unequal variance", 23)
    beta = draws_of(fit.spe()).query("quantity == 'coefficient' and u == 0.8").estimate
    assert np.abs(beta).max() < 4
