"""The verbs of the oracle on rows that are all held at once."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from benchmarks.problems import cvar
from vral_jax._oracle.held import HeldOracle
from vral_jax._oracle.minorant import minorant_of
from vral_jax._oracle.restriction import Restriction

SEEDS = st.integers(0, 9999)
ROWS = np.random.default_rng(0).standard_normal((40, 3))


@functools.cache
def oracle():
    def fit(x, row, args):
        return jax.nn.relu(1 - row @ x) ** 2 + jnp.abs(x).sum()

    risk = vral.CVaR(lambda x, row, args: row @ x, 0.8, 0.5)
    problem = vral.Problem(
        fit, constraints={"risk": risk}, data=vral.Dataset(ROWS), domain=vral.Simplex()
    )
    return vral.Oracle(problem, np.zeros(3))


def held(oracle):
    return HeldOracle(oracle, Restriction.to_all(oracle))


def exact(x):
    fit = np.mean(np.maximum(1 - ROWS @ x, 0) ** 2) + abs(x).sum()
    return np.array([fit, cvar(ROWS @ x, 0.8) - 0.5, x.sum() - 1])


@eqx.filter_jit
def call(oracle, verb, *arguments):
    return getattr(held(oracle), verb)(*arguments)


@eqx.filter_jit
def along(oracle, point, step, widths, length):
    return held(oracle).along(point, step, widths)(length)


@eqx.filter_jit
def minorant(oracle, *arguments):
    found = minorant_of(held(oracle), *arguments)
    return found.heights, found.jacobian.blocks[0]


def drawn(seed):
    rng = np.random.default_rng(seed)
    point, widths = rng.standard_normal(4), rng.uniform(0.01, 1, 5)
    like = call(oracle(), "neutral_duals", point, widths)
    return rng, point, widths, jax.tree.map(lambda each: rng.random(each.shape), like)


@given(SEEDS)
def test_measures_at_the_best_thresholds_are_the_users(seed):
    point = call(oracle(), "with_best_thresholds", drawn(seed)[1])
    found = call(oracle(), "values", point[None], None)
    np.testing.assert_allclose(found.measures[0], exact(np.asarray(point[:3])))


@given(SEEDS)
def test_minorant_lies_below_the_exact_measures_whatever_the_duals(seed):
    rng, point, widths, duals = drawn(seed)
    heights, jacobian = minorant(oracle(), point, widths, duals)
    for x in point[:3] + rng.standard_normal((20, 3)) * rng.lognormal(size=(20, 1)):
        assert np.all(heights + jacobian[:, :3] @ (x - point[:3]) <= exact(x) + 1e-12)


@given(SEEDS)
def test_slopes_along_a_step_are_those_of_the_smoothed_measures(seed):
    rng, point, widths, _ = drawn(seed)
    step = rng.standard_normal(4)
    values, slopes = along(oracle(), point, step, widths, np.array(0.5))
    below, here, above = (
        call(oracle(), "measures", point + (0.5 + length) * step, widths)
        for length in (-1e-7, 0, 1e-7)
    )
    np.testing.assert_allclose(values[1:], here[1:], atol=1e-13)
    np.testing.assert_allclose(slopes, (above - below) / 2e-7, atol=1e-5)


def test_line_search_reads_no_rows():
    point, widths = jnp.zeros(4), jnp.ones(5)
    measured = held(oracle()).along(point, point + 1, widths)
    assert "dot_general" not in jax.jit(measured).lower(1.0).as_text()


def test_a_score_that_two_measures_share_is_computed_once():
    traced = jax.make_jaxpr(held(oracle()).measures)(jnp.zeros(4))
    shapes = [
        [v.aval.shape for v in step.invars]
        for step in traced.eqns
        if step.primitive.name == "dot_general"
    ]
    assert sum(ROWS.shape in each for each in shapes) == 1
