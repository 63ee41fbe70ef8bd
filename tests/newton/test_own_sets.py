"""Sets that offer only a projection, against the same sets built in or in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import vral_jax as vral

pytestmark = pytest.mark.thorough


class Orthant(vral.AbstractSet):
    def project(self, x):
        return jnp.maximum(x, 0)


class Probabilities(vral.AbstractSet):
    def project(self, x):
        shifts = (jnp.cumsum(jnp.sort(x)[::-1]) - 1) / jnp.arange(1, x.size + 1)
        return jnp.maximum(x - shifts.max(), 0)


class Cone(vral.AbstractSet):
    """‖x[1:]‖ ≤ x[0]."""

    def project(self, x):
        norm = jnp.sqrt(x[1:] @ x[1:] + 1e-300)
        height = jnp.maximum(x[0] + norm, 0) / 2
        return jnp.where(norm <= x[0], x, height * jnp.append(1, x[1:] / norm))


def drawn(seed, size=8):
    return np.random.default_rng(seed).normal(size=size)


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_point_of_a_cone_is_its_projection(seed):
    problem = vral.Problem(lambda x, _, c: jnp.sum((x - c) ** 2), domain=Cone())
    centre = drawn(seed) * 10.0 ** (2 * seed - 3)
    solution = vral.solve(problem, np.zeros(8), args=centre)
    least = float(np.sum((Cone().project(centre) - centre) ** 2))
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_cvar_under_a_limit_agrees_with_the_simplex(seed):
    def solve(domain):
        problem = vral.Problem(
            vral.CVaR(lambda x, row, _: row @ x, 0.9),
            constraints={"first": lambda x, *_: 0.3 - x[0]},
            data=vral.Dataset(drawn(seed, (300, 8)) + 1),
            domain=domain,
        )
        return float(vral.solve(problem, np.zeros(8)).objective)

    assert solve(Probabilities()) == pytest.approx(solve(vral.Simplex()), rel=2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_function_that_ends_where_the_set_does(seed):
    """Its optimum lies on that edge in some entries."""
    problem = vral.Problem(lambda x, _, c: jnp.sum(x**1.5 - c * x), domain=Orthant())
    solution = vral.solve(problem, np.ones(8), args=drawn(seed))
    least = -4 / 27 * np.sum(np.maximum(drawn(seed), 0) ** 3)
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_entropy_over_probabilities(seed):
    def free_energy(x, _, costs):
        return jnp.sum(costs * x - jax.scipy.special.entr(x))

    problem, costs = vral.Problem(free_energy, domain=Probabilities()), 3 * drawn(seed)
    solution = vral.solve(problem, np.full(8, 1 / 8), args=costs)
    np.testing.assert_allclose(solution.x, softmax(-costs), atol=1e-3)
