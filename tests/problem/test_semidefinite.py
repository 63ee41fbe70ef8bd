"""Positive semidefinite matrices."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from vral_jax._problem.semidefinite import PSDRegion

SEEDS = st.integers(0, 999)


def symmetric(seed, side):
    matrix = np.random.default_rng(seed).uniform(-1, 1, (side, side))
    return (matrix + matrix.T) / 2


def with_spectrum(values):
    axes = np.linalg.eigh(symmetric(0, len(values)))[1]
    return axes @ np.diag(values) @ axes.T


@jax.jit
def in_metric(region, v, metric):
    metric = region.usable(metric.ravel())
    return region.project(v.ravel(), metric).reshape(v.shape), metric.reshape(v.shape)


@pytest.mark.parametrize("trace", [None, 1.5])
@given(seed=SEEDS)
def test_projection_in_the_solvers_metric_agrees_with_clarabel(trace, seed):
    rng = np.random.default_rng(seed)
    v, y = rng.normal(size=(3, 3)), cp.Variable((3, 3), PSD=True)
    nearest, metric = in_metric(PSDRegion(trace), v, np.exp(rng.normal(size=(3, 3))))
    distance = cp.sum_squares(cp.multiply(np.sqrt(metric), y - v))
    inside = [] if trace is None else [cp.trace(y) == trace]
    cp.Problem(cp.Minimize(distance), inside).solve(cp.CLARABEL)
    np.testing.assert_allclose(nearest, y.value, atol=1e-3)
    np.testing.assert_array_equal(nearest, nearest.T)
    assert np.linalg.eigvalsh(nearest)[0] > 0 or not nearest.any()


def test_a_stack_has_a_trace_for_each_matrix_and_a_support():
    stack = np.stack([with_spectrum([3.0, 1, -1]), with_spectrum([-1.0, -2, -2])])
    fixed, cone = vral.PSD([4, 0.5]), vral.PSD()
    nearest, supports = jax.jit(
        lambda v: (fixed.project(v), [fixed.support(v), *map(cone.support, v)])
    )(stack)
    expected = [with_spectrum([3.0, 1, 0]), with_spectrum([0.5, 0, 0])]
    np.testing.assert_allclose(nearest, expected, atol=1e-14)
    np.testing.assert_allclose(supports, [4 * 3 - 0.5, np.inf, 0])


@pytest.mark.parametrize("has_trace", [False, True])
def test_two_derivatives_in_both_modes_where_eigenvalues_repeat(has_trace):
    start, rng = with_spectrum([1.5, 1.5, -1, -1]), np.random.default_rng(0)
    moves, weights = rng.normal(size=(2, 4, 4)), rng.normal(size=(4, 4))

    def value(t):
        matrices = vral.PSD(2 + t[0] if has_trace else None)
        return jnp.vdot(weights, matrices.project(start + jnp.tensordot(t, moves, 1)))

    @jax.jit
    def derivatives(t):
        slope = jax.grad(value)
        return value(t), slope(t), jax.jacrev(slope)(t), jax.jacfwd(jax.jacfwd(value))(t)

    _, slope, *bends = derivatives(np.zeros(2))
    ahead, behind = ([derivatives(h * step) for step in np.eye(2)] for h in (1e-5, -1e-5))
    for order, found in [(0, slope), (1, bends[0]), (1, bends[1])]:
        pairs = zip(ahead, behind, strict=True)
        expected = [(a[order] - b[order]) / 2e-5 for a, b in pairs]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_slopes_on_the_boundary_are_those_of_a_projection():
    slopes = jax.jit(jax.jacfwd(lambda v: vral.PSD().project(v)))
    for values in ([0.0, 0, 0], [2.0, 0, 0], [1.0, 1, 0]):
        matrix = np.reshape(slopes(with_spectrum(values)), (9, 9))
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
        assert np.all(np.abs(np.linalg.eigvalsh(matrix) - 0.5) <= 0.5 + 1e-12)


@pytest.mark.parametrize(
    ("trace", "shape", "message"),
    [
        (None, (3,), r"square matrix.*shape \(3,\)"),
        (None, (2, 3), r"square matrix.*shape \(2, 3\)"),
        (-1, (2, 2), "trace must be finite and at least 0"),
        (np.inf, (2, 2), "trace must be finite and at least 0"),
        ([1, 2], (3, 2, 2), r"trace has shape \(2,\).*to \(3,\)"),
    ],
)
def test_bad_input_is_named(trace, shape, message):
    with pytest.raises(ValueError, match=message):
        vral.PSD(trace).project(np.zeros(shape))


def sparse_component(covariance, budget, dtype):
    problem = vral.Problem(
        lambda x, _, covariance: -jnp.vdot(covariance, x),
        constraints={"size": vral.Mean(lambda x, _, args: jnp.abs(x).sum(), budget)},
        domain=vral.PSD(trace=1),
    )
    return vral.solve(problem, np.zeros(covariance.shape, dtype), args=covariance)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dtype", "rtol"),
    [(np.float64, 1e-4), (np.float32, 1e-3)],
)
def test_an_optimum_of_low_rank_agrees_with_clarabel(dtype, rtol):
    for seed, budget in enumerate([2.0, 3.0, 4.0, 5.0, 100.0]):
        covariance, x = -symmetric(seed, 8), cp.Variable((8, 8), PSD=True)
        inside = [cp.trace(x) == 1, cp.sum(cp.abs(x)) <= budget]
        best = cp.Problem(cp.Minimize(-cp.vdot(covariance, x)), inside).solve(cp.CLARABEL)
        solution = sparse_component(covariance, budget, dtype)
        assert solution.objective == pytest.approx(best, rel=rtol)
        assert solution.gap_is_proven or dtype == np.float32
        assert solution.lower_bound <= best + 1e-6
    # With the budget slack, it is the top eigenvector's projector.
    top = np.linalg.eigh(covariance)[1][:, -1]
    np.testing.assert_allclose(solution.x, np.outer(top, top), atol=rtol**0.5)


@pytest.mark.thorough
def test_a_function_that_is_convex_on_symmetric_matrices_only_from_a_start_at_zero():
    def likelihood(x, row, args):
        centred = row - x["mean"]
        fit = row @ x["precision"] @ row - jnp.linalg.slogdet(x["precision"])[1]
        return fit + centred @ centred

    rows = np.random.default_rng(0).normal(size=(12, 5))
    domain = {"mean": vral.Reals(), "precision": vral.PSD()}
    problem = vral.Problem(likelihood, data=vral.Dataset(rows), domain=domain)
    start = {"mean": np.zeros(5), "precision": np.zeros((5, 5))}
    found = vral.solve(problem, start, vral.VRAL(1e-8)).x["precision"]
    np.testing.assert_allclose(found, np.linalg.inv(rows.T @ rows / 12), atol=2e-3)


def nearest_correlation(target, rtol=None):
    problem = vral.Problem(
        lambda x, _, target: jnp.sum((x - target) ** 2),
        equalities={"diagonal": vral.Mean(lambda x, _, args: jnp.diag(x), 1)},
        domain=vral.PSD(),
    )
    return vral.solve(problem, jnp.zeros_like(target), vral.VRAL(rtol), args=target)


def correlation_by_clarabel(target):
    x = cp.Variable(target.shape, PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.diag(x) == 1])
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11), x.value


@pytest.mark.thorough
def test_the_nearest_correlation_matrix_and_its_derivative_agree_with_clarabel():
    target, move = 2 * symmetric(0, 6), symmetric(1, 6)

    def ours(t):
        solution = nearest_correlation(target + t * move, 1e-9)
        return solution.x, solution

    slope, solution = jax.jacrev(ours, has_aux=True)(0.0)
    optimum, x = correlation_by_clarabel(target)
    assert np.linalg.matrix_rank(x, 1e-6) < 6
    assert solution.objective == pytest.approx(optimum, rel=1e-8)
    ahead, behind = (correlation_by_clarabel(target + t * move)[1] for t in (0.01, -0.01))
    np.testing.assert_allclose(slope, (ahead - behind) / 0.02, atol=2e-3)
