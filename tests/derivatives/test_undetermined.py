"""A derivative that the samples or the answer do not determine is NaN, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import vral_jax as vral
from vral_jax._derivatives.jumps import tangents_at_jumps
from vral_jax._derivatives.rules import void_along


def square(x, sample, args):
    return jnp.sum((x - sample) ** 2)


def moves_a_jump(fn=square, data=None, given=None):
    """Whether `args` does, as opposed to any constant."""

    def found(args):
        problem = vral.Problem(vral.Mean(fn, given=given), data=data)
        oracle = vral.Oracle(problem, 0.0, args=args, key=random.key(0))
        return [leaf for leaf in tangents_at_jumps(oracle, oracle) if leaf is args]

    with jax.enable_x64(True):
        return bool(jax.eval_shape(found, np.float64(0.3)))


CONTINUOUS = {
    "normal": lambda key, a: a + a * random.normal(key),
    "lognormal": lambda key, a: random.lognormal(key, a),
    "uniform": lambda key, a: random.uniform(key, minval=-a, maxval=a),
    "gamma": lambda key, a: random.gamma(key, a),
    "beta": lambda key, a: random.beta(key, a, 2.0),
    "t": lambda key, a: random.t(key, 3 + a),
    "truncated": lambda key, a: random.truncated_normal(key, -a, 1.0),
    "clipped": lambda key, a: jnp.clip(random.laplace(key) * a, 0, 1),
    "mixture": lambda key, a: jnp.where(random.bernoulli(key, 0.5), a, -a),
    "bootstrap": lambda key, a: random.choice(key, a * jnp.arange(3.0)),
}
DISCRETE = {
    "Bernoulli": lambda key, a: 1.0 * random.bernoulli(key, a),
    "Poisson": lambda key, a: 1.0 * random.poisson(key, a),
    "binomial": lambda key, a: random.binomial(key, 5, a),
    "categorical": lambda key, a: 1.0 * random.categorical(key, a * jnp.arange(3.0)),
    "choice": lambda key, a: random.choice(key, jnp.arange(2.0), p=jnp.stack([a, 1 - a])),
    "geometric": lambda key, a: 1.0 * random.geometric(key, a),
    "rounded": lambda key, a: jnp.round(a + random.normal(key)),
}
NORMAL = vral.Sampler(CONTINUOUS["normal"])
STANDARD = vral.Sampler(lambda key, a: random.normal(key))
ROWS = vral.Dataset(np.arange(4.0, dtype=np.float32))


@pytest.mark.core
@pytest.mark.parametrize("name", CONTINUOUS | DISCRETE)
def test_only_a_discrete_draws_parameter_moves_a_jump(name):
    draws = vral.Sampler((CONTINUOUS | DISCRETE)[name])
    assert moves_a_jump(data=draws) == (name in DISCRETE)


def test_a_jump_in_a_function_counts_only_with_a_sampler():
    def above(x, sample, threshold):
        return (x - (sample > threshold)) ** 2

    assert moves_a_jump(above, STANDARD) and not moves_a_jump(above, ROWS)
    assert moves_a_jump(lambda x, sample, a: (x - (sample > 0)) ** 2, NORMAL)
    assert not moves_a_jump(lambda x, z, a: jnp.where(x > z, x - z, a * (z - x)), NORMAL)


@pytest.mark.parametrize("data", [STANDARD, ROWS], ids=["sampler", "rows"])
def test_a_threshold_in_given_moves_a_jump_and_a_smooth_weight_does_not(data):
    assert moves_a_jump(data=data, given=lambda sample, a: sample > a)
    assert not moves_a_jump(data=data, given=lambda sample, a: jnp.exp(a * sample))


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_only_the_jumps_own_derivative_is_void(differentiate):
    @jax.custom_jvp
    def total(chance, price):
        return jnp.stack([price, -price])

    @total.defjvp
    def _(primals, tangents):
        return total(*primals), void_along(
            jnp.stack([tangents[1], -tangents[1]]), [tangents[0]]
        )

    with jax.enable_x64(True):
        by_chance, by_price = differentiate(total, (0, 1))(0.3, 2.0)
        assert np.isnan(by_chance).all() and by_price.tolist() == [1, -1]


@pytest.mark.thorough
def test_a_probability_gets_nan_and_a_price_its_slope():
    def answer(args):
        draws = vral.Sampler(lambda key, a: a["price"] * random.bernoulli(key, a["chance"]))
        problem = vral.Problem(square, data=draws)
        return vral.solve(problem, 0.0, args=args, key=random.key(0)).x

    slopes = jax.grad(answer)({"chance": 0.3, "price": 2.0})
    assert np.isnan(slopes["chance"]) and slopes["price"] == pytest.approx(0.3, rel=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("dense", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_only_what_changes_among_the_minimisers_is_nan(dense):
    def results(shift):
        """x₀ is anywhere between two rows, x₁ + x₂ is 2 × shift, and x₃ is 3 × shift."""

        def loss(x, row, shift):
            tied = (x[1] + x[2] - 2 * shift) ** 2
            return jnp.abs(x[0] - row - shift) + tied + (x[3] - 3 * shift) ** 2

        problem = vral.Problem(loss, data=vral.Dataset([-1.0, 1.0]))
        adjoint = vral.Implicit(dense)
        found = vral.solve(problem, jnp.zeros(4), args=shift, adjoint=adjoint)
        return jnp.stack([*found.x, found.x[1] + found.x[2], found.objective])

    slopes = jax.jit(jax.jacrev(results))(0.1)
    np.testing.assert_allclose(slopes, [np.nan] * 3 + [3, 2, 0], atol=1e-4)


@pytest.mark.thorough
def test_a_given_tolerance_does_not_blur_the_slope():
    draws = np.sort(np.random.default_rng(0).standard_normal((8, 100)), axis=1)

    def order(spread, z, rtol):
        """It is 10 + spread × the 67th scenario."""
        problem = vral.Problem(
            lambda q, z, spread: q + 3 * jax.nn.relu(10 + spread * z - q),
            data=vral.Dataset(z),
        )
        return vral.solve(problem, 10.0, vral.VRAL(rtol), args=spread).x

    slopes = jax.jit(jax.vmap(jax.grad(order), (None, 0, None)))
    for rtol in (1e-1, 1e-4):
        np.testing.assert_allclose(slopes(1.5, draws, rtol), draws[:, 66], rtol=1e-4)
