"""Optima on the edge of a domain, and curvature that is hard to sample."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import vral_jax as vral
from benchmarks.catalogue.table import ENTRIES
from benchmarks.catalogue.trial import Trial

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize(
    ("atom", "role"),
    [
        ("matrix_frac(x[:4], P)", "objective"),
        ("rel_entr(p, q)", "constraint"),
        ("log_det(P)", "constraint"),
        ("loggamma(p)", "objective"),
    ],
)
def test_steps_are_not_caught_on_the_edge(atom, role):
    solution, optimum = Trial.of(ENTRIES[atom]).outcome(role)
    assert solution.status == vral.Status.solved
    assert solution.objective == pytest.approx(optimum, rel=1.1e-4)


@pytest.mark.parametrize(("rows", "tail"), [(3, 0.4), (20_000, 0.05)])
def test_entropic_value_at_risk(rows, tail):
    losses = np.random.default_rng(0).uniform(1, 2, rows)
    risk = vral.Composite(
        lambda m: m[1] * jnp.log(m[0] / tail),
        lambda t, loss, _: jnp.stack([jnp.exp(loss / t), t]),
    )
    problem = vral.Problem(risk, data=vral.Dataset(losses), domain=vral.Box(1e-6, np.inf))
    best = minimize_scalar(
        lambda t: t * logsumexp(losses / t, b=1 / (rows * tail)), bounds=(1e-3, 9)
    )
    assert vral.solve(problem, 1.0).objective == pytest.approx(best.fun, rel=1e-4)


def test_maximum_of_dozens_of_pieces_in_every_row():
    rng = np.random.default_rng(3)
    points, sites = rng.random((2500, 1, 2)), rng.random((1, 48, 2))
    costs = np.sum((points - sites) ** 2, axis=2)
    problem = vral.Problem(
        lambda v, cost, _: jnp.max(v - cost) - v.mean(), data=vral.Dataset(costs)
    )
    plan = cp.Variable(costs.shape, nonneg=True)
    margins = [cp.sum(plan, axis=1) == 1, cp.sum(plan, axis=0) == 2500 / 48]
    least = cp.Problem(cp.Minimize(cp.vdot(costs, plan)), margins).solve(cp.HIGHS) / 2500
    assert vral.solve(problem, np.zeros(48)).objective == pytest.approx(-least, rel=1e-4)
