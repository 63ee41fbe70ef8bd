"""Published and independently computed optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from benchmarks.problems import DETERMINISTIC, FROM_DATA


def check(reference):
    solution = vral.solve(reference.problem, reference.start, vral.VRAL(1e-5))
    assert solution.objective == pytest.approx(reference.optimum, rel=1e-5)
    for name, expected in reference.multipliers.items():
        np.testing.assert_allclose(
            solution.multipliers[name], expected, rtol=1e-3, atol=1e-6
        )
    if solution.gap_is_proven:
        # The optima are known to eight digits.
        assert solution.lower_bound <= reference.optimum + 5e-8 * abs(reference.optimum)
    return solution


@pytest.mark.thorough
@pytest.mark.parametrize("name", DETERMINISTIC)
def test_deterministic_problem(name):
    reference = DETERMINISTIC[name]()
    np.testing.assert_allclose(check(reference).x, reference.x, atol=5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FROM_DATA)
def test_real_data(name, real_data):
    assert check(FROM_DATA[name]()).gap_is_proven


@pytest.mark.parametrize("name", ["S&P 500", "spambase"])
@pytest.mark.thorough
def test_real_data_in_float32(name, real_data):
    with jax.enable_x64(False):
        reference = FROM_DATA[name]()
        solution = vral.solve(reference.problem, reference.start)
        assert solution.objective.dtype == jnp.float32
        assert solution.objective == pytest.approx(reference.optimum, rel=1e-3)


@pytest.mark.thorough
def test_thousands_of_variables_need_no_square_array():
    size, rng = 5000, np.random.default_rng(0)
    rows = rng.standard_normal((20, size))
    centre = rows.mean(axis=0)
    # The nearest point of an ℓ₁ ball shrinks every entry by the multiplier.
    expected = np.sign(centre) * np.maximum(np.abs(centre) - 0.3, 0)

    def solve(rows):
        problem = vral.Problem(
            lambda x, row, args: jnp.sum((x - row) ** 2 - row**2) / 2,
            constraints={
                "budget": vral.Mean(
                    lambda x, row, args: jnp.abs(x).sum(), np.abs(expected).sum()
                )
            },
            data=vral.Dataset(rows),
        )
        return vral.solve(problem, jnp.zeros(size), throw=False)

    program = jax.jit(solve).lower(rows)
    assert f"{size}x{size}" not in program.as_text()
    solution = program.compile()(rows)
    assert solution.status == vral.Status.solved
    assert solution.objective == pytest.approx(expected @ (expected / 2 - centre), rel=1e-4)
    assert solution.multipliers["budget"] == pytest.approx(0.3, rel=1e-2)
