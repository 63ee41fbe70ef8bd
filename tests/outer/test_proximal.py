"""Functions that are not convex."""

import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral


def wells(x, sample, args):
    """Minima at ±1 in each variable, and a maximum between them."""
    return jnp.sum((x**2 - 1) ** 2) + 1


WELLS = vral.Problem(wells, constraints={"cap": lambda x, sample, args: x[0] - 0.8})


def test_proximal_finds_a_stationary_point_and_does_not_call_it_optimal():
    solution = vral.solve(WELLS, np.array([0.1, -0.1]), vral.Proximal(1e-4))
    assert (
        solution.status == vral.Status.stationary and "far from optimal" in solution.message
    )
    np.testing.assert_allclose(solution.x, [0.8, -1], rtol=1e-3)
    assert solution.multipliers["cap"] == pytest.approx(4 * 0.8 * 0.36, rel=1e-2)
    assert solution.objective == pytest.approx(1 + 0.36**2, rel=1e-3)
    assert solution.gap == np.inf and not solution.gap_is_proven


@pytest.mark.parametrize("seed", range(5))
def test_concave_slope_is_never_taken_for_a_minimum(seed):
    start = np.random.default_rng(seed).uniform(-0.4, 0.4, 2)
    solution = vral.solve(WELLS, start, throw=False)
    assert solution.status != vral.Status.solved or np.all(np.abs(solution.x) > 0.79)
