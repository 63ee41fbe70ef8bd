"""Functions that break the assumptions get the right answer, or a named failure."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from jax.scipy.special import xlogy

import vral_jax as vral
from tests.cases import TIGHT

COSTS = np.array([0.3, 1.0, -0.5, 2.0])
NUMBERS = np.random.default_rng(0).standard_normal((41, 2))


def solve(objective, x0, **parts):
    problem = vral.Problem(lambda x, row, args: objective(x, row), **parts)
    return vral.solve(problem, x0, TIGHT, throw=False)


@given(start=st.floats(-3, 3), tilt=st.floats(-0.5, 0.5))
@example(start=0.0, tilt=1e-55)
@example(start=1.0, tilt=1e-4)
def test_local_minimum_is_not_called_solved(start, tilt):
    solution = solve(lambda x, _: (x**2 - 1) ** 2 + tilt * x + 1, start)
    if solution.status == vral.Status.solved:
        grid = np.linspace(-2, 2, 400_001)
        best = np.min((grid**2 - 1) ** 2 + tilt * grid + 1)
        assert solution.objective == pytest.approx(best, rel=1e-5)
    else:
        assert "the objective" in solution.message and "not convex" in solution.message
        assert not solution.gap_is_proven and solution.lower_bound == -np.inf


@pytest.mark.thorough
def test_flat_start_proves_nothing_about_a_concave_function():
    top = solve(lambda x, _: 1 - x @ x, np.zeros(2), domain=vral.Box(-1, 1))
    ring = {"outside": lambda x, row, args: 1 - x @ x}
    hole = solve(lambda x, _: x @ x, np.zeros(2), constraints=ring)
    assert top.status == hole.status == vral.Status.stalled
    assert "the objective" in top.message and "constraint 'outside'" in hole.message


@pytest.mark.thorough
def test_convex_mean_of_rows_that_are_not_convex_is_solved():
    mean, covariance = NUMBERS.mean(axis=0), np.cov(NUMBERS.T, bias=True)
    solution = solve(
        lambda x, row: (row @ x) ** 2 - (mean @ x) ** 2,
        np.zeros(2),
        data=vral.Dataset(NUMBERS),
        domain=vral.Simplex(),
    )
    assert solution.status == vral.Status.solved
    assert solution.objective == pytest.approx(
        1 / np.linalg.inv(covariance).sum(), rel=1e-6
    )


MEDIANS = np.abs(NUMBERS - np.median(NUMBERS, axis=0)).mean(axis=0).sum()
UNSEEN = {
    "where": (lambda x, row: jnp.where(x > row, x - row, row - x).sum(), MEDIANS),
    "sort": (lambda x, row: jnp.sort(jnp.stack([x - row, row - x]), 0)[1].sum(), MEDIANS),
    "coupled": (
        lambda x, row: jax.nn.leaky_relu(x[0] - 2 * x[1], -3.0) + jnp.sum((x - 1) ** 2),
        0.2,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", UNSEEN)
def test_unseen_kink_is_solved_or_named(name):
    objective, optimum = UNSEEN[name]
    for start in np.random.default_rng(1).normal(0, 3, (8, 2)):
        solution = solve(objective, start, data=vral.Dataset(NUMBERS))
        if solution.status == vral.Status.solved:
            assert solution.objective == pytest.approx(optimum, rel=1e-6)
        else:
            assert "a kink that is not smoothed" in solution.message
            assert "the objective" in solution.message


EDGES = {
    "entropy": (
        lambda x, _: jnp.sum(xlogy(x, x)) + 5 * COSTS @ x,
        -np.log(np.exp(-5 * COSTS).sum()),
    ),
    "roots": (lambda x, _: -np.abs(COSTS) @ jnp.sqrt(x), -np.linalg.norm(COSTS)),
    "optimum on the edge": (lambda x, _: jnp.sum(x**1.5) + 9 * COSTS @ x, -3.5),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", EDGES)
def test_function_whose_domain_ends_with_the_set(name):
    objective, optimum = EDGES[name]
    inside = solve(objective, np.full(4, 0.25), domain=vral.Simplex())
    assert inside.status == vral.Status.solved
    assert inside.objective == pytest.approx(optimum, rel=1e-6)
    corner = solve(objective, np.array([1.0, 0, 0, 0]), domain=vral.Simplex())
    if corner.status == vral.Status.solved:
        assert corner.objective == pytest.approx(optimum, rel=1e-6)
    else:
        assert "the objective" in corner.message and "strictly inside" in corner.message


@pytest.mark.thorough
def test_apex_of_a_geometric_mean_is_not_taken_for_the_optimum():
    prices = np.array([1.0, 2.0, 5.0, 0.3])
    solution = solve(
        lambda x, _: -jnp.sqrt(x[0] * x[1]) - jnp.prod(x[2:]) ** 0.5,
        np.zeros(4),
        constraints={"budget": vral.Mean(lambda x, row, args: prices @ x, 1)},
        domain=vral.Box(0, np.inf),
    )
    is_right = solution.objective == pytest.approx(-(6**-0.5), rel=1e-6)
    assert is_right or solution.status == vral.Status.stalled


def with_a_fixed_cost(x, sample, args):
    return jnp.sum(jnp.where(x > 0, 3 + x, 0) + (x - 2) ** 2)


def with_a_capped_cost(x, sample, args):
    return jnp.sum(jnp.minimum(4 * x, 3) + (x - 2) ** 2)


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (with_a_fixed_cost, "where"),
        pytest.param(with_a_capped_cost, "min", marks=pytest.mark.thorough),
    ],
)
def test_jump_or_concave_kink_fails_with_its_name_and_line(fn, name):
    solution = vral.solve(vral.Problem(fn), jnp.zeros(2), throw=False)
    line = fn.__code__.co_firstlineno + 1
    assert solution.status == vral.Status.stalled
    assert re.search(rf"kink at .*{name} \(test_assumptions.py:{line}\)", solution.message)


@pytest.mark.thorough
def test_rounding_far_below_a_limit_is_no_sign_of_concavity():
    slopes = np.linspace(0.5, 1.5, 20)

    def cancelling(x, *_):
        return jax.nn.softplus(slopes * x) - slopes * x

    problem = vral.Problem(
        lambda x, *_: (x - 25) ** 2 + 1,
        constraints={"tail": vral.Mean(cancelling, 0.5)},
        domain=vral.Box(20, 30),
    )
    assert vral.solve(problem, 25.0).objective == pytest.approx(1, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_rounding_where_a_loss_is_flat_at_zero_is_no_sign_of_concavity(seed):
    weights = np.random.default_rng(seed).standard_normal((3, 4))

    def hinge(x, *_):
        scores = weights @ x
        return jnp.max(scores + 1 - jax.nn.one_hot(0, 3)) - scores[0]

    solution = vral.solve(vral.Problem(hinge, domain=vral.Box(-60, 60)), np.zeros(4))
    assert solution.objective == pytest.approx(0, abs=1e-8)
