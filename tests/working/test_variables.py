"""Problems with many variables, of which few or many are in use."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import Lasso, QuantileRegressor

import vral_jax as vral


def wide(seed, rows=150, columns=1200):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((rows, columns))
    return features, features[:, :8] @ rng.uniform(1, 2, 8) + rng.standard_normal(rows)


def with_a_factor(seed):
    features, rng = wide(seed)[0], np.random.default_rng(seed + 10)
    features += 2 * rng.standard_normal((150, 1))
    return features, features[:, :10] @ rng.random(10) / 5 + rng.normal(0, 0.1, 150)


def lasso(features, targets, alpha, dtype=np.float64):
    def loss(x, row, alpha):
        return (row[0] @ x - row[1]) ** 2 / 2 + alpha * jnp.abs(x).sum()

    problem = vral.Problem(loss, data=vral.Dataset((features, targets)))
    ours = vral.solve(problem, np.zeros(features.shape[1], dtype), args=alpha)
    theirs = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=10**6)
    coef = theirs.fit(features, targets).coef_
    return (
        ours,
        coef,
        np.mean((features @ coef - targets) ** 2) / 2 + alpha * abs(coef).sum(),
    )


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_lasso_has_exact_zeros(seed):
    solution, coef, _ = lasso(*wide(seed), alpha=0.2)
    np.testing.assert_array_equal(solution.x == 0, coef == 0)
    np.testing.assert_allclose(solution.x, coef, atol=1e-4)


@pytest.mark.thorough
def test_a_wide_lasso_in_float32():
    solution, _, least = lasso(*wide(0), alpha=0.2, dtype=np.float32)
    assert solution.objective == pytest.approx(least, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_lasso_in_float32_whose_columns_share_a_factor(seed):
    solution, _, least = lasso(*with_a_factor(seed), alpha=0.025, dtype=np.float32)
    assert solution.objective == pytest.approx(least, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(2))
def test_a_wide_median_regression_whose_columns_share_a_factor(seed):
    features, targets = with_a_factor(seed)

    def loss(x, row, args):
        return jnp.abs(row[0] @ x - row[1]) + 0.08 * jnp.abs(x).sum()

    problem = vral.Problem(loss, data=vral.Dataset((features, targets)))
    x = QuantileRegressor(alpha=0.04, fit_intercept=False).fit(features, targets).coef_
    least = np.abs(features @ x - targets).mean() + 0.08 * np.abs(x).sum()
    assert vral.solve(problem, np.zeros(1200)).objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_a_wide_lasso_with_many_variables_in_use():
    solution, coef, least = lasso(*wide(0, rows=900), alpha=0.004)
    assert np.count_nonzero(coef) > 500
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_rows_with_two_scores():
    (features, targets), (others, more) = wide(0), wide(1)

    def loss(x, row, args):
        squares = (row[0] @ x - row[1]) ** 2 + (row[2] @ x - row[3]) ** 2
        return squares / 4 + 0.2 * jnp.abs(x).sum()

    data = vral.Dataset((features, targets, others, more))
    solution = vral.solve(vral.Problem(loss, data=data), np.zeros(1200))
    least = lasso(np.r_[features, others], np.r_[targets, more], alpha=0.2)[2]
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("columns", [200, 1200])
def test_least_squares_with_most_variables_on_a_bound(columns):
    features, targets = map(abs, wide(0, rows=400, columns=columns))
    problem = vral.Problem(
        lambda x, row, args: (row[0] @ x - row[1]) ** 2,
        data=vral.Dataset((features, targets)),
        domain=vral.Box(0, np.inf),
    )
    solution = vral.solve(problem, np.zeros(columns))
    assert solution.objective == pytest.approx(
        nnls(features, targets)[1] ** 2 / 400, rel=1e-4
    )


@pytest.mark.thorough
def test_least_squares_from_a_corner_of_a_wide_simplex():
    features, rng = wide(0, rows=400)[0], np.random.default_rng(1)
    targets = features[:, :20] @ rng.dirichlet(np.ones(20)) + rng.normal(0, 0.02, 400)
    problem = vral.Problem(
        lambda x, row, args: (row[0] @ x - row[1]) ** 2,
        data=vral.Dataset((features, targets)),
        domain=vral.Simplex(),
    )
    # One heavy row more holds the sum at 1.
    least = (
        nnls(np.r_[features, np.full((1, 1200), 1e5)], np.r_[targets, 1e5])[1] ** 2 / 400
    )
    solution = vral.solve(problem, np.eye(1200)[-1])
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("alpha", [0.2, 0.002])
def test_a_lasso_with_few_or_many_variables_free(alpha):
    solution, coef, least = lasso(*wide(0, rows=250, columns=400), alpha=alpha)
    assert (np.count_nonzero(coef) > 400 / 3) == (alpha < 0.1)
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_a_linear_program_with_many_variables_and_few_constraints():
    rng = np.random.default_rng(0)
    matrix, cost = rng.random((20, 400)), rng.random(400)
    sides = matrix @ rng.random(400)
    problem = vral.Problem(
        lambda x, *_: cost @ x,
        equalities={"sums": vral.Mean(lambda x, *_: matrix @ x, sides)},
        domain=vral.Box(0, np.inf),
    )
    x = cp.Variable(400, nonneg=True)
    least = cp.Problem(cp.Minimize(cost @ x), [matrix @ x == sides]).solve(cp.HIGHS)
    assert vral.solve(problem, np.zeros(400)).objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("spread", [0, 4])
def test_least_squares_by_products_however_ill_conditioned(spread):
    """The features' spectrum covers `spread` powers of ten, in no variable's direction."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((300, 300)))[0]
    features = rng.standard_normal((2000, 300)) * np.logspace(0, -spread, 300) @ turn
    data = vral.Dataset((features, targets := rng.standard_normal(2000)))
    problem = vral.Problem(lambda x, row, _: (row[0] @ x - row[1]) ** 2, data=data)
    least = np.linalg.lstsq(features, targets)[1][0] / 2000
    assert vral.solve(problem, np.zeros(300)).objective == pytest.approx(least, rel=1e-4)
