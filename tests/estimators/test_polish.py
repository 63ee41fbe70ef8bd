import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._models.lasso import Lasso, Linear
from vral_jax.estimators._polish import polish

# With these targets, weights of 1 and 0.5, and no constraints, the answer is the fused
# signal (5.25, 5.25, 0.5, 4, 8.5) less 1, floored at 0. The bound then holds the last
# entry at 6, and the inequality holds the fourth at 2.
LASSO = Lasso(
    np.eye(5),
    np.array([5.4, 5.6, -0.5, 4, 9]),
    1.0,
    0.5,
    np.full(5, -np.inf),
    np.full(5, 6.0),
    Linear(np.zeros((0, 5)), np.zeros(0)),
    Linear(np.eye(5)[3:4], np.array([2.0])),
)
EXACT = np.array([4.25, 4.25, 0, 2, 6])


@given(st.lists(st.floats(-1e-4, 1e-4), min_size=5, max_size=5))
def test_zeros_ties_and_bounds_come_out_exact(noise):
    coef = polish(LASSO, np.minimum(EXACT + noise, 6), 100.0)
    np.testing.assert_allclose(coef, EXACT, rtol=1e-12)
    assert (coef[0], coef[2], coef[4]) == (coef[1], 0, 6)


def test_a_point_that_costs_too_much_or_is_infeasible_is_refused():
    assert polish(LASSO, EXACT, 20.0) is None
    impossible = Linear(np.eye(5)[4:], np.array([7.0]))
    assert polish(LASSO._replace(equalities=impossible), EXACT, 100.0) is None
