"""Limits that are met at one point, or on the domain's edge, are not infeasible."""

import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, TIGHT, cash_and_risky


@pytest.mark.parametrize("risky", [[0.1, 0.06, 0.02, -0.1], [0.01, -0.02, 0.01, 0.03]])
def test_no_risk_at_all_means_all_in_cash(risky):
    solution = vral.solve(cash_and_risky(0.0, risky=np.array(risky)), HALVES, TIGHT)
    assert solution.x == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1e-4, 0.3, 1.0, 1e5])
def test_limit_of_zero_on_a_bound(unit):
    limits = {"size": lambda x, *_: unit * jnp.abs(x)}
    problem = vral.Problem(lambda x, *_: 2 - x, constraints=limits, domain=vral.Box(0, 3))
    assert vral.solve(problem, 1.0).objective == pytest.approx(2, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(20))
def test_limit_at_the_least_variance(seed):
    rng = np.random.default_rng(seed)
    factor, mean = rng.normal(0, 0.02, (3, 5)), rng.uniform(1e-3, 3e-3, 3)
    covariance = factor @ factor.T
    safest = np.linalg.solve(covariance, np.ones(3))
    limits = {"variance": vral.Mean(lambda w, *_: w @ covariance @ w, 1 / safest.sum())}
    problem = vral.Problem(
        lambda w, *_: -mean @ w, constraints=limits, domain=vral.Simplex(lower=-9)
    )
    solution = vral.solve(problem, np.full(3, 1 / 3))
    assert solution.objective == pytest.approx(-mean @ safest / safest.sum(), rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_limit_on_reciprocals_that_only_equal_weights_meet(seed):
    """The edge at 0 is far away, so Newton's model may vouch for the gap."""
    costs = np.random.default_rng(seed).uniform(1, 2, 4)
    limits = {"spread": vral.Mean(lambda w, *_: jnp.max(1 / w), 4)}
    problem = vral.Problem(
        lambda w, *_: costs @ w, constraints=limits, domain=vral.Simplex()
    )
    solution = vral.solve(problem, np.arange(1, 5) / 10, vral.VRAL(1e-7))
    assert solution.objective == pytest.approx(costs.mean(), rel=1e-7)
