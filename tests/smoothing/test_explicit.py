import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vral_jax as vral

pytestmark = pytest.mark.core

vectors = arrays(np.float64, 4, elements=st.floats(-3, 3))
Z = np.array([0.3, -2.0, 0.0, 0.4])
TABLE = [
    (vral.SmoothL1Norm(), 2.7, 0.3**2 + 1.75 + 0.4**2, 2.0),
    (vral.SmoothL2Norm(), 4.25**0.5, 4.5**0.5 - 0.5, 1.0),
    (vral.SmoothMax(), 0.4, 0.5 * np.log(np.mean(np.exp(2 * Z))), np.log(4)),
]


@pytest.mark.parametrize(("h", "exact", "smoothed", "beta"), TABLE)
def test_values_and_constants_match_the_table(h, exact, smoothed, beta):
    assert h(Z) == pytest.approx(exact)
    assert h.smoothed(Z, 0.5) == pytest.approx(smoothed)
    assert vral.smooth(h, 0.5)(jnp.asarray(Z)) == pytest.approx(smoothed)
    assert h.constants(4) == pytest.approx((1, beta))


@pytest.mark.parametrize("h", [row[0] for row in TABLE])
@given(a=vectors, b=vectors, width=st.floats(1e-2, 2))
def test_definition_1_holds(h, a, b, width):
    alpha, beta = h.constants(4)
    assert -1e-12 <= h(a) - h.smoothed(a, width) <= beta * width + 1e-12
    change = jax.grad(h.smoothed)(a, width) - jax.grad(h.smoothed)(b, width)
    assert np.linalg.norm(change) <= alpha / width * np.linalg.norm(a - b) + 1e-12


@pytest.mark.thorough
def test_solver_uses_the_explicit_smoothings():
    l1, l2, largest = (row[0] for row in TABLE)
    problem = vral.Problem(
        lambda x, _, args: largest(1 - x) + 0.1 * l1(x),
        constraints={"ball": vral.Mean(lambda x, _, args: l2(x), 1.0)},
    )
    solution = vral.solve(problem, jnp.zeros(4), vral.VRAL(1e-5))
    assert solution.objective == pytest.approx(0.5 + 0.1 * 2, rel=1e-5)


@given(x=vectors, width=st.floats(1e-3, 2))
def test_variance_of_the_gradient_is_within_the_tables_bound(x, width):
    rng = np.random.default_rng(0)
    c, rows = rng.exponential(size=300), rng.standard_t(5, (300, 4))
    v, s = np.array([0.5, 0.0, -1.0]), np.array([1.0, -2.0, 0.5])
    l1, l2, largest = (row[0] for row in TABLE)
    cases = [
        (lambda x, c: l1.smoothed(c * x, width), c, 4 * 4 * np.mean(c**2)),
        (lambda x, c: l2.smoothed(c * x, width), c, 4 * np.mean(c**2)),
        (
            lambda x, row: largest.smoothed(v + s * (row @ x), width),
            rows,
            4 * np.max(s**2) * np.mean(np.sum(rows**2, axis=1)),
        ),
    ]
    for fn, samples, bound in cases:
        gradients = jax.vmap(jax.grad(fn), (None, 0))(x, samples)
        assert np.sum(np.var(gradients, axis=0)) <= bound
