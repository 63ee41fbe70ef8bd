import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vral_jax as vral

LOWER, UPPER = np.array([-1, 0, 0.1, -0.5]), np.array([0.5, 0.3, 2, 0.4])
SETS = {
    "box": (vral.Box(LOWER, UPPER), lambda y: [y >= LOWER, y <= UPPER]),
    "simplex": (vral.Simplex(), lambda y: [y >= 0, cp.sum(y) == 1]),
    "capped simplex": (
        vral.Simplex(2, LOWER, UPPER),
        lambda y: [y >= LOWER, y <= UPPER, cp.sum(y) == 2],
    ),
    "simplex open below": (
        vral.Simplex(1, -np.inf, UPPER),
        lambda y: [y <= UPPER, cp.sum(y) == 1],
    ),
    "l1 ball": (vral.L1Ball(1.5), lambda y: [cp.norm1(y) <= 1.5]),
    "l2 ball": (vral.L2Ball(1.5), lambda y: [cp.norm(y) <= 1.5]),
}
OPERATIONS = {
    name: (jax.jit(lambda v, s=s: s.project(v)), jax.jit(lambda v, s=s: s.support(v)))
    for name, (s, _) in SETS.items()
}


@pytest.mark.parametrize("name", SETS)
@given(v=arrays(np.float64, 4, elements=st.integers(-30, 30).map(lambda n: n / 10)))
def test_projection_and_support_agree_with_clarabel(name, v):
    (project, support), y = OPERATIONS[name], cp.Variable(4)
    inside = SETS[name][1](y)
    cp.Problem(cp.Minimize(cp.sum_squares(y - v)), inside).solve(cp.CLARABEL)
    np.testing.assert_allclose(project(v), y.value, atol=5e-4)
    furthest = cp.Problem(cp.Maximize(v @ y), inside).solve(cp.CLARABEL)
    assert support(v) == pytest.approx(furthest, abs=1e-6)


def test_projection_has_slope_0_on_a_bound():
    slopes = jax.jacfwd(vral.Simplex().project)(jnp.array([0.7, 0.5, -1.0]))
    np.testing.assert_allclose(slopes, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


def test_projection_ends_on_an_empty_traced_set():
    project = jax.jit(lambda upper: vral.Simplex(1, 0, upper).project(jnp.zeros(3)))
    np.testing.assert_allclose(project(0.1), 0.1)


@pytest.mark.parametrize("domain", [vral.Simplex(0.1), vral.L2Ball(0.1)])
def test_an_oracle_holds_a_sets_size_in_words_that_jit_does_not_narrow(domain):
    with jax.enable_x64(False):
        oracle = vral.Oracle(vral.Problem(lambda x, *_: x @ x, domain=domain), np.ones(2))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(oracle.domain)} == {4}


class HalfSpace(vral.AbstractSet):
    normal: jax.Array

    def project(self, x):
        excess = self.normal @ x
        return x - jnp.where(excess > 0, excess, 0) * self.normal / (
            self.normal @ self.normal
        )


@pytest.mark.thorough
def test_subclass_of_a_box_keeps_its_own_projection():
    class Narrow(vral.Box):
        def project(self, x):
            return jnp.clip(x, 0, 0.5)

    problem = vral.Problem(lambda x, *_: (x - 2) ** 2, domain=Narrow(0, 1))
    assert vral.solve(problem, 0.0).x == pytest.approx(0.5, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.core
def test_pytree_of_sets_is_their_product_and_may_hold_ones_own():
    target = {
        "box": {"a": 3.0, "b": jnp.array([[-3.0, 0.5]])},
        "weights": jnp.array([1.0, 0.6, -1.0]),
        "balls": (jnp.array([3.0, 4.0]), jnp.array([2.0, -1.5])),
        "own": jnp.array([2.0, 0.0]),
        "free": 7.0,
    }
    domain = {
        "box": vral.Box(-1, 1),
        "weights": vral.Simplex(),
        "balls": (vral.L2Ball(1), vral.L1Ball(1)),
        "own": HalfSpace(jnp.ones(2)),
        "free": vral.Reals(),
    }
    nearest = {
        "box": {"a": 1, "b": np.array([[-1, 0.5]])},
        "weights": np.array([0.7, 0.3, 0]),
        "balls": (np.array([0.6, 0.8]), np.array([0.75, -0.25])),
        "own": np.array([1, -1]),
        "free": 7,
    }

    def distance(x, _, args):
        return sum(
            jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), x, args))
        )

    x0 = jax.tree.map(jnp.zeros_like, target)
    solution = vral.solve(
        vral.Problem(distance, domain=domain), x0, vral.VRAL(1e-9), args=target
    )
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), solution.x, nearest
    )
    assert solution.x["weights"][2] == 0


@pytest.mark.thorough
def test_a_set_of_ones_own_is_read_afresh_by_each_solve():
    settings = {}

    class Below(vral.AbstractSet):
        def project(self, x):
            return jnp.minimum(x, settings["top"])

    problem = vral.Problem(lambda x, *_: 1 + (x - 5) ** 2, domain=Below())
    for settings["top"] in (1.0, 0.25):
        assert vral.solve(problem, 0.0).x == pytest.approx(settings["top"])
