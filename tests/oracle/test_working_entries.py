"""Constraints far from their limits go without slopes, and never change an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from benchmarks import problems
from benchmarks.cuts import dominance_cuts
from vral_jax._oracle.evaluation import evaluate

RETURNS = problems.factor_returns(1100, 12)
LEVELS, START = RETURNS.mean(axis=1), np.full(12, 1 / 12)


@jax.jit
def slopes(oracle, slack):
    sample, gauge = oracle.reader.choose(1100), (jnp.ones(1101), jnp.ones(12))
    at = evaluate(oracle, sample, START, jnp.full(1, 1e-3), *gauge, slack=lambda _: slack)
    return at.jacobian[1:]


@pytest.mark.parametrize("active", [0, 5, 256, 257, 1100])
def test_every_active_entry_has_its_slopes(active):
    slack = np.random.default_rng(active).permutation(1100) + 0.5 - active
    oracle = vral.Oracle(problems.dominating(RETURNS, LEVELS), START)
    found = np.asarray(slopes(oracle, np.r_[0, slack]))
    shares = np.clip((LEVELS[:, None] - LEVELS) / 2e-3 + 0.5, 0, 1)
    known, is_formed = -shares @ RETURNS / 1100, found.any(axis=1)
    np.testing.assert_allclose(found[is_formed], known[is_formed], atol=1e-14)
    assert is_formed[slack <= 0].all() and is_formed.sum() <= active + 512


@pytest.mark.thorough
def test_dominance_agrees_with_cutting_planes():
    solution = vral.solve(problems.dominating(RETURNS, LEVELS, 0.3), START)
    best = -RETURNS.mean(axis=0) @ dominance_cuts(RETURNS, LEVELS, 0.3, 1e-7)
    assert solution.objective == pytest.approx(best, rel=1e-4)
