"""A solve that is differentiated goes on until its derivative is right."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import loss

EXACTING = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
ASSETS, DAYS, LEVEL = 12, 300, 0.9

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def market(seed):
    rng = np.random.default_rng(seed)
    returns = rng.normal(0.1, 1, (DAYS, ASSETS)) + rng.standard_normal((DAYS, 1))
    return returns, -np.sort(returns.mean(axis=1))[: DAYS // 10].mean()


def solve(limit, returns, solver):
    problem = vral.Problem(
        lambda w, row, args: 0.05 * w @ w - row @ w,
        constraints={"risk": vral.CVaR(loss, LEVEL, limit)},
        data=vral.Dataset(returns),
        domain=vral.Simplex(),
    )
    return vral.solve(problem, jnp.full(ASSETS, 1 / ASSETS), solver, throw=False)


@jax.jit
def with_slopes(limit, returns):
    def weights(limit):
        solution = solve(limit, returns, vral.VRAL())
        return solution.x, solution

    return jax.jacfwd(weights, has_aux=True)(limit)


def clarabel(limit, returns):
    w, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    risk = threshold + cp.mean(cp.pos(-returns @ w - threshold)) / (1 - LEVEL)
    objective = cp.Minimize(0.05 * cp.sum_squares(w) - returns.mean(axis=0) @ w)
    cp.Problem(objective, [cp.sum(w) == 1, risk <= limit]).solve(cp.CLARABEL, **EXACTING)
    return w.value


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(6))
def test_slope_in_the_limit_agrees_with_differences_of_clarabel(seed):
    returns, limit = market(seed)
    slopes, solution = with_slopes(limit, returns)
    expected = (clarabel(limit + 1e-6, returns) - clarabel(limit - 1e-6, returns)) / 2e-6
    assert solution.status == vral.Status.solved
    assert np.linalg.norm(slopes - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.thorough
def test_running_out_of_steps_on_the_way_leaves_the_answer_that_met_the_default():
    returns, limit = market(0)
    whole = with_slopes(limit, returns)[1]

    def objective(limit):
        solution = solve(limit, returns, vral.VRAL(max_steps=int(whole.num_steps) - 1))
        return solution.objective, solution

    slope, cut_short = jax.grad(objective, has_aux=True)(limit)
    assert cut_short.status == vral.Status.solved
    np.testing.assert_allclose(cut_short.x, clarabel(limit, returns), atol=1e-3)
    assert slope == pytest.approx(-float(cut_short.multipliers["risk"]), rel=1e-6)


@pytest.mark.thorough
def test_an_answer_that_is_too_rough_for_its_slope_gives_nan():
    returns, limit = market(0)

    def weight(limit):
        solution = solve(limit, returns, vral.VRAL(0.1, max_steps=5))
        return solution.x[0], solution.status

    slope, status = jax.grad(weight, has_aux=True)(limit)
    assert status == vral.Status.solved and np.isnan(slope)
