"""What the duals of the kinks do to their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._smoothing.duals import PLAIN, Duals, Local, WithCurvature, WithDualSlopes

SEEDS = st.integers(0, 9999)
# Each kink of three numbers: smoothed, exact, and the shape of its duals.
KINKS = {
    "abs": (lambda s, z, width: s.absolute(z, width).sum(), lambda z: abs(z).sum(), 3),
    "maximum": (
        lambda s, z, width: s.maximum(z[:1], z[1:2], width)[0],
        lambda z: z[:2].max(),
        1,
    ),
    "many": (lambda s, z, width: s.log_sum_exp(z, width, (0,)), np.max, 3),
}


@pytest.mark.parametrize("name", ["abs", "maximum"])
@given(SEEDS)
def test_local_corners_have_the_smoothings_value_and_slopes(name, seed):
    z, kink = np.random.default_rng(seed).standard_normal(3), KINKS[name][0]
    ours, plain = (
        jax.value_and_grad(lambda *at, s=s: kink(s, *at), (0, 1))(z, jnp.array(0.7))
        for s in (Local(), PLAIN)
    )
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(v)) for v in (ours, plain)))


@pytest.mark.parametrize("name", KINKS)
@given(SEEDS)
def test_any_duals_give_a_minorant(name, seed):
    rng, (kink, exact, count) = np.random.default_rng(seed), KINKS[name]
    z, duals = rng.standard_normal(3), Duals([jnp.asarray(rng.random(count))], [])

    def value(z, width, progress):
        return kink(WithDualSlopes(duals, progress), z, width)

    height, (slope, bias, rest) = jax.value_and_grad(value, (0, 1, 2))(z, 0.5, 0.0)
    height += rest - 0.5 * bias
    # The kinks are homogeneous, so a plane that supports one passes through 0.
    assert height - slope @ z == pytest.approx(0, abs=1e-12)
    assert all(slope @ y <= exact(y) + 1e-12 for y in rng.standard_normal((50, 3)))


@given(z=st.floats(-9, 9).filter(lambda z: abs(abs(z) - 1) > 1e-6), u=st.floats(-1, 1))
def test_a_corner_is_felt_outside_its_band_as_far_as_its_dual_falls_short(z, u):
    def value(z):
        duals = Duals([jnp.array((1 + u) / 2)], [])
        return WithCurvature(duals).absolute(z, jnp.ones(()))

    expected = 1 if abs(z) < 1 else (1 - u * np.sign(z)) / abs(z)
    assert jax.hessian(value)(z) == pytest.approx(expected, abs=1e-14)


def test_an_infinite_operand_spoils_no_derivative():
    def value(x):
        return WithCurvature(None, 0.1).maximum(x, jnp.array(-np.inf), jnp.ones(()))

    assert (value(2.0), jax.grad(value)(2.0), jax.hessian(value)(2.0)) == (2, 1, 0)
