import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vral_jax as vral
from tests.cases import loss


@pytest.mark.thorough
def test_unrolled_gradient_is_that_of_the_returned_iterate():
    rows = np.random.default_rng(0).normal([0.1, 0.2, 0.4], [1, 2, 3], (200, 3))

    @jax.jit
    @jax.value_and_grad
    def result(inputs):
        limit, scale, start, penalty, smoothing, step_size = inputs
        problem = vral.Problem(
            loss,
            constraints={"risk": vral.CVaR(loss, 0.8, limit)},
            data=vral.Dataset(scale * rows),
            domain=vral.Simplex(),
        )
        schedule = vral.PaperSchedule(
            penalty,
            smoothing=smoothing,
            samples=lambda k: 256 * (k + 1),
            multiplier_samples=50,
        )
        inner = vral.Stochastic(optax.sgd(1.0), step_size=step_size)
        s = vral.solve(
            problem,
            jnp.array([0.5 - start, 0.5, start]),
            vral.VRAL(schedule=schedule, inner=inner, max_steps=3),
            adjoint=vral.Unrolled(),
            throw=False,
        )
        return s.x[0] + s.objective + s.constraints["risk"] + s.multipliers["risk"]

    inputs = np.array([1.0, 1.0, 0.3, 0.5, 0.4, 0.01])
    differences = [
        (result(inputs + h)[0] - result(inputs - h)[0]) / 2e-7 for h in 1e-7 * np.eye(6)
    ]
    assert np.all(np.abs(differences) > 1e-3)
    np.testing.assert_allclose(result(inputs)[1], differences, rtol=1e-4)
