"""Many active constraints that are linked, under the matrix-free solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import vral_jax as vral


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)]
)
def test_isotonic_regression_takes_few_passes(dtype):
    size = 400
    y = np.linspace(0, 2, size) + np.random.default_rng(0).standard_normal(size)
    problem = vral.Problem(
        lambda x, _, y: jnp.mean((x - y) ** 2),
        constraints={"rising": lambda x, _, y: -jnp.diff(x)},
    )
    solver = vral.VRAL(inner=vral.NewtonCG())
    solution = vral.solve(problem, np.zeros(size, dtype), solver, args=y)
    least = np.mean((isotonic_regression(y).x - y) ** 2)
    rtol = 1e-4 if dtype is np.float64 else 1e-3
    assert solution.objective == pytest.approx(least, rel=rtol)
    assert solution.num_passes < 500
