"""The parts of a primal-dual Newton step, each against its defining formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._newton.barriers import Bounds, Semidefinite
from vral_jax._newton.line_search import line_search
from vral_jax._newton.linear.factor import Factor
from vral_jax._newton.penalty import InteriorPenalty

SEEDS, POWERS = st.integers(0, 9999), st.floats(-6, 6).map(lambda power: 10**power)
KINDS = np.array([False, False, False, True])
factor_of = jax.jit(Factor.of)


def penalty_of(rng, barrier):
    multipliers, strength, shift = rng.lognormal(size=(3, 4))
    return InteriorPenalty(multipliers, strength, barrier, shift * ~KINDS, KINDS)


@given(SEEDS, POWERS, POWERS)
def test_slope_of_the_penalty_solves_its_equation(seed, barrier, size):
    rng = np.random.default_rng(seed)
    penalty, g = penalty_of(rng, barrier), size * rng.standard_normal(4)
    z = np.asarray(penalty.slope(g))
    terms = z / penalty.strength, -penalty.multipliers / penalty.strength, penalty.shift
    terms += (-barrier / z * ~KINDS,)
    assert np.all(z[~KINDS] > 0)
    assert np.all(abs(sum(terms) - g) <= 1e-12 * sum(map(abs, terms)))


@given(SEEDS)
def test_penalty_without_a_barrier_is_the_papers(seed):
    rng = np.random.default_rng(seed)
    penalty, g = penalty_of(rng, 0.0)._replace(shift=np.zeros(4)), rng.normal(0, 3, 4)
    linear = penalty.multipliers + penalty.strength * g
    np.testing.assert_allclose(penalty.slope(g), np.where(KINDS, linear, linear.clip(0)))


@given(SEEDS)
def test_curvature_at_its_own_duals_is_the_penaltys_second_derivative(seed):
    rng = np.random.default_rng(seed)
    penalty, g = penalty_of(rng, 0.3), rng.standard_normal(4)
    z, second = jax.jvp(penalty.slope, (g,), (np.ones(4),))
    np.testing.assert_allclose(penalty.curvature(z, z), second)


def boxed(rng):
    sides = jnp.array([[0, -np.inf, -1, 2], [np.inf, 3, 1, 5]])

    def value(x):
        return -jnp.log(jnp.array([x[0], 3 - x[1], 1 - x[2] ** 2, (x[3] - 2) * (5 - x[3])]))

    point = np.array([0, 0, 0, 3]) + rng.uniform(0.1, 0.9, 4)
    return Bounds(sides, jnp.isfinite(sides)), lambda x: value(x).sum(), point


def definite(rng):
    def value(x):
        return -jnp.log(x[0] * x[3] - (x[1] + x[2]) ** 2 / 4)

    root = rng.standard_normal((2, 4))
    return Semidefinite(np.arange(4).reshape(1, 2, 2)), value, (root @ root.T).ravel()


@pytest.mark.parametrize("build", [boxed, definite])
@given(SEEDS)
def test_central_duals_give_the_barriers_derivatives(build, seed):
    barrier, value, x = build(np.random.default_rng(seed))
    x, dual = jnp.asarray(x), barrier.central(jnp.asarray(x), 1.0)
    found = barrier.hessian(x, dual)
    forms = (
        [np.diag(found)]
        if isinstance(barrier, Bounds)
        else [found.in_basis(jnp.eye(4)), jax.vmap(found.times)(jnp.eye(4))]
    )
    np.testing.assert_allclose(barrier.force(dual, 4), -jax.grad(value)(x))
    for form in forms:
        np.testing.assert_allclose(form, jax.hessian(value)(x), atol=1e-9)
    assert barrier.complementarity(x, dual) == pytest.approx(barrier.degree)


@pytest.mark.parametrize("build", [boxed, definite])
@given(SEEDS)
def test_rates_and_duals_follow_a_short_step(build, seed):
    rng = np.random.default_rng(seed)
    (barrier, value, x), step = build(rng), 1e-6 * jnp.asarray(rng.standard_normal(4))
    x, one = jnp.asarray(x), jnp.ones(())
    change = -jnp.log1p(barrier.rates(x, step)).sum()
    assert change == pytest.approx(float(value(x + step) - value(x)), abs=1e-13)
    moved = barrier.dual_after(x, step, barrier.central(x, one), one, 0.02)
    np.testing.assert_allclose(moved, barrier.central(x + step, one), atol=1e-8)


@given(SEEDS)
def test_renewed_factors_resolve_columns_that_agree_to_eleven_digits(seed):
    columns = np.random.default_rng(seed).standard_normal((30, 3))
    columns[:, 1] = columns[:, 0] + 1e-11 * columns[:, 1]
    basis = jnp.eye(3)
    for _ in range(3):
        scores = columns @ basis
        basis = factor_of(scores.T @ scores).whitened(basis)
    scores = columns @ basis
    np.testing.assert_allclose(scores.T @ scores, np.eye(3), atol=1e-3)


@pytest.mark.parametrize(("least", "is_indefinite"), [(1e-3, 0), (0.0, 0), (-1e-2, 1)])
def test_only_a_negative_eigenvalue_makes_a_matrix_indefinite(least, is_indefinite):
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    factor = factor_of(axes * [2, 1, least] @ axes.T)
    assert np.isfinite(factor.upper).all() and factor.is_indefinite == is_indefinite


@jax.jit
def length_on_a_parabola(best, edge, longest):
    def slope(length):
        return jnp.where(length < edge, length - best, jnp.inf)

    return line_search(slope, -best, longest)[0]


@given(st.floats(-12, 1))
def test_line_search_finds_a_minimum_at_any_scale(power):
    found = length_on_a_parabola(10**power, np.inf, np.inf)
    assert found == pytest.approx(10**power, rel=0.03)


@given(st.floats(-9, 0))
def test_line_search_stops_short_of_an_edge_and_of_its_limit(power):
    assert 0.5 < length_on_a_parabola(2.0, 10**power, np.inf) / 10**power < 1
    assert length_on_a_parabola(2.0, np.inf, 10**power) == pytest.approx(10**power)
