"""Functions of a mean."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import loss


@pytest.mark.thorough
def test_entropic_risk_under_a_composite_limit_agrees_with_clarabel():
    rows = np.random.default_rng(0).normal([0.1, 0.2, 0.4], [1, 2, 3], (1500, 3))

    def ours(aversion):
        risk = vral.Composite(
            lambda mean: jnp.log(mean) / aversion, lambda *a: jnp.exp(aversion * loss(*a))
        )
        near = vral.Composite(jnp.linalg.norm, lambda x, row, args: row * x - 0.05, 0.02)
        problem = vral.Problem(
            risk, constraints={"near": near}, data=vral.Dataset(rows), domain=vral.Simplex()
        )
        s = vral.solve(problem, jnp.zeros(3), vral.VRAL(1e-8))
        return jnp.append(s.x, jnp.stack([s.objective, s.multipliers["near"]]))

    def theirs(aversion):
        x = cp.Variable(3, nonneg=True)
        risk = (cp.log_sum_exp(-aversion * rows @ x) - np.log(len(rows))) / aversion
        near = cp.norm(cp.multiply(rows.mean(axis=0), x) - 0.05) <= 0.02
        value = cp.Problem(cp.Minimize(risk), [near, cp.sum(x) == 1]).solve(cp.CLARABEL)
        return np.r_[x.value, value, near.dual_value]

    found, slope = jax.jvp(ours, (0.8,), (1.0,))
    assert found[4] > 0.1
    np.testing.assert_allclose(found, theirs(0.8), rtol=1e-3)
    np.testing.assert_allclose(
        slope, (theirs(0.83) - theirs(0.77)) / 0.06, rtol=0.02, atol=1e-3
    )


@pytest.mark.thorough
def test_worst_group_from_a_start_at_zero():
    rng = np.random.default_rng(3)
    a, group = rng.standard_normal((1200, 6)), np.arange(1200) % 4
    y = a @ rng.standard_normal(6) + a[:, 0] * group + rng.standard_normal(1200)

    def by_group(x, row, args):
        return 4 * jax.nn.one_hot(row[2], 4) * jnp.abs(row[0] @ x - row[1])

    problem = vral.Problem(
        vral.Composite(jnp.max, by_group), data=vral.Dataset((a, y, group))
    )
    x = cp.Variable(6)
    errors = [cp.mean(cp.abs(a[group == g] @ x - y[group == g])) for g in range(4)]
    optimum = cp.Problem(cp.Minimize(cp.maximum(*errors))).solve(cp.CLARABEL)
    assert vral.solve(problem, np.zeros(6)).objective == pytest.approx(optimum, rel=1e-4)
