"""Long constraints, of which few entries matter."""

import cvxpy as cp
import numpy as np
import pytest

import vral_jax as vral
from benchmarks import problems
from benchmarks.cuts import dominance_cuts
from benchmarks.families import cvar_of

RETURNS = problems.factor_returns(1100, 12)
LEVELS, START = RETURNS.mean(axis=1), np.full(12, 1 / 12)


@pytest.mark.thorough
def test_dominance_agrees_with_cutting_planes():
    solution = vral.solve(problems.dominating(RETURNS, LEVELS, 0.3), START)
    best = -RETURNS.mean(axis=0) @ dominance_cuts(RETURNS, LEVELS, 0.3, 1e-7)
    assert solution.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.thorough
def test_a_cvar_limit_on_each_of_many_losses_agrees_with_clarabel():
    mixes = np.random.default_rng(0).uniform(0.5, 1.5, (12, 12))
    returns, limits = RETURNS[:200], np.linspace(0.018, 0.03, 12)
    risks = vral.CVaR(lambda x, row, args: -(mixes * row[None]) @ x, 0.9, limits)
    problem = vral.Problem(
        lambda x, row, args: -row @ x,
        constraints={"risks": risks},
        data=vral.Dataset(returns),
        domain=vral.Box(0, 1),
    )
    x, shares = cp.Variable(12, bounds=[0, 1]), np.full(200, 1 / 200)
    tails = [cvar_of(-(mix * returns) @ x, 0.9, shares) for mix in mixes]
    twin = cp.Problem(cp.Minimize(-shares @ returns @ x), [cp.hstack(tails) <= limits])
    solution = vral.solve(problem, START)
    assert solution.objective == pytest.approx(twin.solve(cp.CLARABEL), rel=1e-4)
