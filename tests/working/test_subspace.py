"""Problems so wide that their first steps move only the working variables."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

import vral_jax as vral
from tests.working.test_variables import lasso, wide
from vral_jax._oracle.plan import plan_of
from vral_jax._outer.path import subspace

ROWS, COLUMNS = 540, 2000


def squares(x, row, args):
    return (row[0] @ x - row[1]) ** 2 / 2


def penalised(x, row, alpha):
    return squares(x, row, None) + alpha * jnp.abs(x).sum()


@pytest.mark.parametrize(
    ("loss", "domain", "count"),
    [
        (penalised, vral.Reals(), 384),
        (squares, vral.Box(0, np.inf), 384),
        (squares, vral.L1Ball(1.0), 384),
        (squares, vral.Reals(), None),
        (squares, vral.L2Ball(1.0), None),
    ],
)
def test_variables_are_chosen_only_if_something_can_hold_them(loss, domain, count):
    problem = vral.Problem(loss, data=vral.Dataset(wide(0, ROWS, COLUMNS)), domain=domain)
    oracle = vral.Oracle(problem, np.zeros(COLUMNS), args=1.0)
    assert plan_of(oracle, ROWS).variables == count


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_lasso_has_exact_zeros_in_few_passes(seed):
    solution, coef, least = lasso(*wide(seed, ROWS, COLUMNS), alpha=0.15)
    np.testing.assert_array_equal(solution.x == 0, coef == 0)
    assert solution.objective == pytest.approx(least, rel=1e-6)
    assert solution.num_passes < 70


@pytest.mark.thorough
def test_variables_in_use_that_do_not_fit_cost_steps_and_not_the_answer():
    solution, coef, least = lasso(*wide(0, ROWS, COLUMNS), alpha=0.01)
    assert np.count_nonzero(coef) > 384
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_the_rest_of_the_variables_end_exactly_on_their_bounds():
    features, targets = map(abs, wide(0, ROWS, COLUMNS))
    data, best = vral.Dataset((features, targets)), nnls(features, targets)[0]
    problem = vral.Problem(squares, data=data, domain=vral.Box(0, np.inf))
    solution = vral.solve(problem, np.ones(COLUMNS))
    least = np.mean((features @ best - targets) ** 2) / 2
    assert solution.objective == pytest.approx(least, rel=1e-4)
    assert np.count_nonzero(solution.x) < 1.2 * np.count_nonzero(best)


@pytest.mark.thorough
@pytest.mark.parametrize("cap", [0.5, 1 / 800, 1 / 2500])
def test_caps_that_the_working_variables_alone_cannot_meet(cap):
    """Unless the caps total less than 1, some weights fit the targets exactly."""
    features, count = wide(0, ROWS, COLUMNS)[0], round(1 / cap)
    problem = vral.Problem(
        lambda x, row, args: 1 + count * squares(x, row, args),
        equalities={"total": vral.Mean(lambda x, *_: x.sum(), 1.0)},
        data=vral.Dataset((features, features[:, :count].mean(axis=1))),
        domain=vral.Box(0, cap),
    )
    assert plan_of(vral.Oracle(problem, np.zeros(COLUMNS)), ROWS).variables
    solution = vral.solve(problem, np.zeros(COLUMNS), throw=False)
    if count > COLUMNS:
        assert solution.status == vral.Status.infeasible
    else:
        assert solution.status == vral.Status.solved
        assert solution.objective == pytest.approx(1, rel=1e-4)


@pytest.mark.thorough
def test_groups_join_and_leave_whole():
    features, targets = wide(0, ROWS, COLUMNS)

    def loss(x, row, args):
        return squares(x, row, args) + 0.3 * jnp.linalg.norm(x.reshape(-1, 5), axis=1).sum()

    problem = vral.Problem(loss, data=vral.Dataset((features, targets)))
    solution = vral.solve(problem, np.zeros(COLUMNS))
    # No other group's slope beats the penalty, so the first two make up the answer.
    x = cp.Variable(10)
    errors = features[:, :10] @ x - targets
    penalty = 0.3 * (cp.norm(x[:5]) + cp.norm(x[5:]))
    least = cp.Problem(cp.Minimize(cp.sum_squares(errors) / 2 / ROWS + penalty)).solve()
    slopes = (errors.value @ features / ROWS).reshape(-1, 5)
    assert np.linalg.norm(slopes[2:], axis=1).max() < 0.3
    assert solution.objective == pytest.approx(least, rel=1e-4)
    assert solution.num_passes < 70


@pytest.mark.thorough
def test_slopes_in_a_batch_of_penalties():
    """By the envelope theorem each is the answer's ℓ₁ norm."""
    features, targets = wide(0, ROWS, COLUMNS)
    problem, alphas = (
        vral.Problem(penalised, data=vral.Dataset((features, targets))),
        [0.2, 1],
    )

    def least(alpha):
        return vral.solve(problem, np.zeros(COLUMNS), args=alpha).objective

    fits = (Lasso(a, fit_intercept=False, tol=1e-12).fit(features, targets) for a in alphas)
    norms = [np.abs(fit.coef_).sum() for fit in fits]
    np.testing.assert_allclose(jax.vmap(jax.grad(least))(jnp.array(alphas)), norms, 1e-3)


@pytest.mark.thorough
def test_a_variable_that_the_selector_overlooks_still_joins(monkeypatch):
    """With orthogonal columns each coefficient is its slope less the penalty."""
    choose, rng = subspace.best_variables, np.random.default_rng(0)

    def first_ones(*arguments):
        chosen = jnp.arange(arguments[-1], dtype=jnp.int32)
        return choose(*arguments)._replace(chosen=chosen, is_complete=jnp.array(True))

    monkeypatch.setattr(subspace, "best_variables", first_ones)
    features, used = 0.002 * rng.standard_normal((10, 110_000)), [0, 1, -1]
    features[:, used] = np.linalg.qr(rng.standard_normal((10, 3)))[0] * 10**0.5
    data = vral.Dataset((features, features[:, used] @ [4, 2, 1.08]))
    solution = vral.solve(vral.Problem(penalised, data=data), np.zeros(110_000), args=1.0)
    np.testing.assert_allclose(np.asarray(solution.x)[used], [3, 1, 0.08], atol=1e-3)
    # No step on the whole problem may claim a gap that a later one refutes.
    history, last = solution.history, int(solution.num_steps)
    is_whole = history.passes[:last] > 3
    bounds = (history.objective - history.gap)[:last][is_whole]
    assert np.all(bounds <= solution.objective + 1e-9)
