"""Problems whose constraints and curvature join only neighbours, and so lie in a band."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import vral_jax as vral
from vral_jax._newton.linear import banded
from vral_jax._oracle.band import Band
from vral_jax._oracle.held import HeldOracle
from vral_jax._oracle.plan import plan_of
from vral_jax._oracle.restriction import Restriction


def rising(size):
    y = np.linspace(0, 2, size) + np.random.default_rng(0).standard_normal(size)
    problem = vral.Problem(
        lambda x, _, y: jnp.mean((x - y) ** 2),
        constraints={"rising": lambda x, _, y: -jnp.diff(x)},
    )
    return problem, y


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("size", "dtype", "inner"),
    [
        (3000, np.float64, None),
        (400, np.float32, None),
        (200, np.float64, vral.NewtonCG()),
        (300, np.float64, vral.Newton()),
    ],
)
def test_isotonic_regression_takes_few_passes(size, dtype, inner):
    problem, y = rising(size)
    solution = vral.solve(problem, np.zeros(size, dtype), vral.VRAL(inner=inner), args=y)
    least = np.mean((isotonic_regression(y).x - y) ** 2)
    rtol = 1e-4 if dtype is np.float64 else 1e-3
    assert solution.objective == pytest.approx(least, rel=rtol)
    assert solution.num_passes < 500


@pytest.mark.thorough
def test_the_slope_of_a_monotone_fit_is_the_mean_over_each_step():
    (problem, y), direction = rising(300), np.random.default_rng(1).standard_normal(300)
    slope = jax.grad(lambda y: direction @ vral.solve(problem, np.zeros(300), args=y).x)(y)
    steps = np.split(direction, isotonic_regression(y).blocks[1:-1])
    means = np.concatenate([np.full(len(step), step.mean()) for step in steps])
    np.testing.assert_allclose(slope, means, atol=1e-5)


@pytest.mark.thorough
def test_total_variation_on_a_grid_under_a_budget():
    y = np.kron(np.eye(2), np.ones((9, 9))) + np.random.default_rng(0).normal(
        0, 0.3, (18, 18)
    )

    def cost(x, xp=jnp):
        jumps = xp.sum(xp.abs(x[1:] - x[:-1])) + xp.sum(xp.abs(x[:, 1:] - x[:, :-1]))
        return xp.sum((x - y) ** 2) + 0.3 * jumps

    problem = vral.Problem(
        lambda x, *_: cost(x),
        constraints={"mass": vral.Mean(lambda x, *_: x.sum(), 150.0)},
        domain=vral.Box(0, 1),
    )
    x = cp.Variable(y.shape, bounds=[0, 1])
    least = cp.Problem(cp.Minimize(cost(x, cp)), [cp.sum(x) <= 150]).solve(cp.CLARABEL)
    assert vral.solve(problem, 0 * y).objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_a_chain_of_constraints_beside_dense_rows():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 260))
    targets = features @ np.linspace(0, 1, 260) + 3 * rng.standard_normal(200)
    problem = vral.Problem(
        lambda x, row, _: (row[0] @ x - row[1]) ** 2,
        constraints={"rising": lambda x, *_: -jnp.diff(x)},
        data=vral.Dataset((features, targets)),
    )
    solution = vral.solve(problem, np.zeros(260), vral.VRAL(inner=vral.NewtonCG()))
    x = cp.Variable(260)
    error = cp.sum_squares(features @ x - targets) / 200
    least = cp.Problem(cp.Minimize(error), [cp.diff(x) >= 0]).solve(cp.CLARABEL)
    assert solution.objective == pytest.approx(least, rel=1e-4)


def test_a_sparse_jacobian_acts_as_the_dense_one():
    """The states and the controls are apart in x, and the band brings them together."""
    rng = np.random.default_rng(0)
    x, drift = (
        (rng.normal(size=(100, 2)), rng.normal(size=(99, 1))),
        rng.normal(size=(2, 2)),
    )
    measures = {
        "a": lambda x, *_: jnp.diff(x[1][:, 0]) ** 2,
        "b": lambda x, *_: x[0].sum(axis=0),
        "c": lambda x, *_: x[0][1:] - x[0][:-1] @ drift - x[1],
    }
    problem = vral.Problem(lambda x, *_: jnp.sum(x[1] ** 2), constraints=measures)
    oracle = vral.Oracle(problem, x)
    point, (weights, move) = oracle.layout.flatten(x), jnp.array(rng.normal(size=(2, 299)))

    def values(point):
        x = oracle.layout.unflatten(point)
        return jnp.hstack(
            [jnp.sum(x[1] ** 2), *(fn(x).ravel() for fn in measures.values())]
        )

    @jax.jit
    def products(point):
        held = HeldOracle(oracle, Restriction.to_all(oracle), band)
        jacobian = held.tangent(point, jnp.zeros(0))[1]
        return jacobian @ move, abs(jacobian).pull(weights)

    band, dense = plan_of(oracle, 1).band, jax.jit(jax.jacfwd(values))(point)
    assert band.width < 10 and list(map(bool, band.columns)) == [False, True, False, True]
    for found, known in zip(
        products(point), (dense @ move, weights @ abs(dense)), strict=True
    ):
        np.testing.assert_allclose(found, known, atol=1e-12)


@pytest.mark.parametrize("width", [0, 1, 2, 40])
def test_a_banded_matrix_is_recovered_from_its_products_and_inverted(width):
    rng = np.random.default_rng(width)
    band = Band(rng.permutation(101), width, (), True)
    root = np.tril(np.triu(rng.standard_normal((101, 101))), width)
    matrix = (root.T @ root)[np.ix_(band.places, band.places)]
    diagonal, v = rng.uniform(0.1, 1, (2, 101))

    @jax.jit
    def both(matrix):
        found = banded.diagonals(band, banded.combs(band) @ matrix)
        divide = banded.inverse(band, found, jnp.asarray(diagonal))
        return banded.main_diagonal(band, found), divide(jnp.asarray(v))

    main, solution = both(matrix)
    np.testing.assert_allclose(main, np.diagonal(matrix), atol=1e-11)
    np.testing.assert_allclose((matrix + np.diag(diagonal)) @ solution, v, atol=1e-10)


@pytest.mark.thorough
def test_many_small_simplices_under_shared_capacities():
    costs, room = np.random.default_rng(0).random((200, 5)), np.linspace(20, 70, 5)
    problem = vral.Problem(
        lambda x, *_: jnp.vdot(costs, x),
        constraints={"room": vral.Mean(lambda x, *_: x.sum(axis=0), room)},
        domain=vral.Simplex(axis=1),
    )
    x = cp.Variable(costs.shape, nonneg=True)
    limits = [cp.sum(x, axis=1) == 1, cp.sum(x, axis=0) <= room]
    least = cp.Problem(cp.Minimize(cp.vdot(costs, x)), limits).solve(cp.HIGHS)
    solution = vral.solve(problem, np.full(costs.shape, 0.2))
    assert solution.objective == pytest.approx(least, rel=1e-4)
