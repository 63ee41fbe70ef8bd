import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._derivatives.pseudoinverse import Pseudoinverse


@jax.jit
def solved(matrix, rhs):
    """Also the transposed system, and the part of `rhs` in the null space."""
    inverse = Pseudoinverse.of(matrix)
    solution, pull_back = jax.vjp(lambda rhs: inverse.solve(matrix, rhs), rhs)
    return solution, pull_back(rhs)[0], inverse.null_part(rhs)


@given(st.integers(0, 9999))
def test_singular_system_has_its_shortest_solution_or_none(seed):
    rng = np.random.default_rng(seed)
    left, right, rhs = rng.normal(size=(5, 3)), rng.normal(size=(3, 5)), rng.normal(size=5)
    matrix = left @ right
    inverse = np.linalg.pinv(matrix, 1e-10)
    np.testing.assert_allclose(
        solved(matrix, matrix @ rhs)[0], inverse @ matrix @ rhs, 1e-6
    )
    np.testing.assert_allclose(
        solved(matrix, rhs @ matrix)[1], rhs @ matrix @ inverse, 1e-6
    )
    forward, backward, lost = solved(matrix, rhs)
    assert np.isnan(forward).all() and np.isnan(backward).all()
    np.testing.assert_allclose(lost, rhs - inverse @ matrix @ rhs, atol=1e-9)


def test_infinite_entry_gives_nan():
    assert np.isnan(solved(np.diag([1, 1, 1, 1, np.inf]), np.ones(5))[0]).all()
