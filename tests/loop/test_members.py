"""The members of a batch get the same answers in turn as together."""

import jax
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, cash_and_risky, loss
from vral_jax._loop import members


@pytest.mark.thorough
@pytest.mark.parametrize("least", [0, np.inf], ids=["in turn", "together"])
def test_batch_agrees_with_single_solves(monkeypatch, least):
    monkeypatch.setattr(members, "_LEAST_NUMBERS", least)
    returns = np.random.default_rng(0).normal(
        [0, 1e-3, 3e-3], [0.01, 0.02, 0.04], (3000, 3)
    )

    def solve(limit):
        risk = {"risk": vral.CVaR(loss, 0.9, limit)}
        problem = vral.Problem(
            loss, constraints=risk, data=vral.Dataset(returns), domain=vral.Simplex()
        )
        solution = vral.solve(problem, np.ones(3) / 3, throw=False)
        return solution.objective, solution.status == vral.Status.solved

    limits = np.array([0.02, 0.001, 0.04])
    objectives, solved = jax.vmap(solve)(limits)
    assert solved.tolist() == [True, False, True]
    np.testing.assert_allclose(objectives[::2], [solve(v)[0] for v in limits[::2]], 2e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("least", [0, np.inf], ids=["in turn", "together"])
def test_batch_has_the_slopes_of_the_closed_form(monkeypatch, least):
    monkeypatch.setattr(members, "_LEAST_NUMBERS", least)
    slope = jax.grad(lambda limit: vral.solve(cash_and_risky(limit), HALVES).x[1])
    slopes = jax.jit(jax.vmap(slope))(np.array([0.02, 0.07, 0.2]))
    np.testing.assert_allclose(slopes, [10, 10, 0], atol=1e-4)
