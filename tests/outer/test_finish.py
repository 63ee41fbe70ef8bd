"""Piecewise linear and quadratic problems end far inside the default tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import vral_jax as vral


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_program_ends_at_its_vertex_with_its_multipliers(seed):
    rng = np.random.default_rng(seed)
    matrix, gains = rng.random((15, 20)), rng.random(20)
    problem = vral.Problem(
        lambda x, *_: -gains @ x,
        constraints={"stocks": vral.Mean(lambda x, *_: matrix @ x, 1.0)},
        domain=vral.Box(0, np.inf),
    )
    solution, known = (
        vral.solve(problem, np.zeros(20)),
        linprog(-gains, matrix, np.ones(15)),
    )
    assert solution.objective == pytest.approx(known.fun, rel=1e-11)
    np.testing.assert_allclose(solution.x, known.x, atol=1e-9)
    np.testing.assert_allclose(
        solution.multipliers["stocks"], -known.ineqlin.marginals, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(8))
def test_closing_the_bands_in_the_rows_does_not_spoil_a_multiplier(seed):
    rows = np.random.default_rng(seed).normal(0.1, 1, (200, 6))
    gains, limit = rows.mean(axis=0), np.maximum(-rows.mean(axis=1), 0).mean()
    problem = vral.Problem(
        lambda w, row, _: -row @ w,
        constraints={"loss": vral.Mean(lambda w, row, _: jnp.maximum(-row @ w, 0), limit)},
        data=vral.Dataset(rows),
        domain=vral.Simplex(),
    )
    known = linprog(
        np.r_[-gains, np.zeros(200)],
        np.block([[np.zeros(6), np.full(200, 1 / 200)], [-rows, -np.eye(200)]]),
        np.r_[limit, np.zeros(200)],
        [np.arange(206) < 6],
        1,
    )
    solution = vral.solve(problem, np.full(6, 1 / 6), vral.VRAL(1e-6))
    assert solution.objective == pytest.approx(known.fun, rel=1e-8)
    assert solution.multipliers["loss"] == pytest.approx(
        -known.ineqlin.marginals[0], rel=1e-7
    )


def shrinkage(target, seat):
    def distance(x, *_):
        return jnp.sum((x - target) ** 2) / 2 + jnp.abs(x - seat).sum()

    known = seat + np.sign(target - seat) * np.maximum(abs(target - seat) - 1, 0)
    return vral.Problem(distance), known


@pytest.mark.parametrize("seed", range(5))
def test_variables_end_on_their_kinks(seed):
    rng = np.random.default_rng(seed)
    seat = rng.standard_normal(12) * (np.arange(12) < 6)
    problem, known = shrinkage(seat + 1.5 * rng.standard_normal(12), seat)
    solution = vral.solve(problem, np.zeros(12))
    np.testing.assert_allclose(solution.x, known, atol=1e-10)
    np.testing.assert_array_equal(solution.x[known == seat], seat[known == seat])


@pytest.mark.parametrize("seed", range(5))
def test_zeros_ties_bounds_and_limits_come_out_exact_together(seed):
    # Without limits, the answer is the fused signal (5.25, 5.25, 0.5, 4, 8.5) less 1, and
    # floored at 0. The bound then holds the last entry, and the limit the fourth.
    target, known = np.array([5.4, 5.6, -0.5, 4, 9]), np.array([4.25, 4.25, 0, 2, 6])

    def cost(x, *_):
        return jnp.sum((x - target) ** 2) / 2 + abs(x).sum() + abs(jnp.diff(x)).sum() / 2

    problem = vral.Problem(
        cost,
        constraints={"fourth": vral.Mean(lambda x, *_: x[3], 2.0)},
        domain=vral.Box(-9, 6),
    )
    solution = vral.solve(problem, np.random.default_rng(seed).uniform(-9, 6, 5))
    x = np.asarray(solution.x)
    np.testing.assert_allclose(x, known, rtol=1e-12)
    assert (x[0], x[2], x[4]) == (x[1], 0, 6)
    assert solution.multipliers["fourth"] == pytest.approx(1, rel=1e-6)
    assert solution.gap_is_proven and solution.gap < 1e-6 * solution.objective
    assert solution.lower_bound <= cost(known)


@pytest.mark.parametrize(
    ("moved", "admitted"),
    [
        ([0, 0, 0, 0], [0.25] * 4),
        ([0, 0, 0.4, 0.4], [0, 0, 0.5, 0.5]),
        ([-5, 0, 1, 3], [0, 0, 0.25, 0.75]),
    ],
)
def test_a_point_that_was_put_on_its_kinks_stays_in_its_set(moved, admitted):
    problem = vral.Problem(lambda x, *_: abs(x).sum(), domain=vral.Simplex())
    domain = vral.Oracle(problem, np.ones(4)).domain
    np.testing.assert_allclose(
        domain.restore(jnp.array(moved, float)), admitted, rtol=1e-14
    )


def test_a_finished_answer_is_a_good_start_for_another_problem():
    target, seat = np.linspace(-3, 3, 12), np.zeros(12)
    first = vral.solve(shrinkage(target, seat)[0], np.zeros(12))
    problem, known = shrinkage(1.3 * target, seat)
    second = vral.solve(problem, first)
    np.testing.assert_allclose(second.x, known, atol=1e-3)
    assert second.num_steps <= first.num_steps
