"""A piecewise function has one smoothing, however it is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vral_jax as vral
from vral_jax._smoothing.tracing import trace

KNOTS, COSTS = np.array([-9.0, 1, 9]), np.array([2.0, 0, 6.4])
SLOPES = np.array([-0.2, 0.8])


@jax.custom_jvp
def with_a_rule(z):
    return jnp.maximum(0.8 * z, -0.2 * z)


with_a_rule.defjvps(lambda change, _, z: jnp.where(z > 0, 0.8, -0.2) * change)


def in_scan(x):
    return jax.lax.scan(lambda _, z: (None, jnp.where(z > 0, z, 0)), None, x - 1)[1]


def split_and_joined(z):
    for _ in range(40):
        z = z / 4 + 0.75 * z
    return jnp.where(z > 0, 0.8 * z, -0.2 * z)


def by_cond(z):
    return jax.lax.cond(z > 0, lambda: 0.8 * z, lambda: -0.2 * z)


# Each is the pinball loss of x − 1, with slopes −0.2 and 0.8.
SPELLINGS = {
    "where": lambda x: jnp.where(x > 1, 0.8 * (x - 1), 0.2 * (1 - x)),
    "sign": lambda x: (jnp.sign(x - 1) / 2 + 0.3) * (x - 1),
    "product": lambda x: (x - 1) * (0.8 - (x < 1)),
    "jumps that cancel": lambda x: (x >= 1) * x + (x < 1) * 1.0 - 0.2 * x - 0.8,
    "heaviside": lambda x: (jnp.heaviside(x - 1, 0.5) - 0.2) * (x - 1),
    "select": lambda x: jnp.select([x < 1, x < 9], [0.2 - 0.2 * x, 0.8 * x - 0.8], x - 2.6),
    "piecewise": lambda x: jnp.piecewise(
        x - 1, [x < 1], [lambda z: -0.2 * z, lambda z: 0.8 * z]
    ),
    "interp": lambda x: jnp.interp(x, KNOTS, COSTS),
    "table": lambda x: jnp.asarray(SLOPES)[jnp.searchsorted(KNOTS, x) - 1] * (x - 1),
    "leaky_relu": lambda x: 0.8 * jax.nn.leaky_relu(x - 1, -0.25),
    "cond": lambda x: jnp.stack([by_cond(z) for z in x - 1]),
    "cond under vmap": lambda x: jax.vmap(by_cond)(x - 1),
    "in a scan": lambda x: in_scan(x) - 0.2 * (x - 1),
    "after many steps": lambda x: split_and_joined(x - 1),
    "custom rule": lambda x: with_a_rule(x - 1),
    "checkpoint": jax.checkpoint(lambda x: jnp.where(x > 1, x - 1, 0) - 0.2 * (x - 1)),
    "written twice": lambda x: jnp.where(
        0.5 * jnp.flip(x) > 0.5,
        1.6 * (0.5 * jnp.flip(x)) - 0.8,
        0.2 - 0.4 * (0.5 * jnp.flip(x)),
    )[::-1],
    "against many knots": lambda x: (
        ((x[:, None] > KNOTS[None, :2]) * (x[:, None] - KNOTS[None, :2]))
        @ np.array([-0.2, 1])
        + 2
    ),
}


def rounded_pinball(x, width):
    z = x - 1
    return 0.3 * z + np.where(abs(z) < width, (z**2 / width + width) / 2, abs(z)) / 2


@pytest.mark.core
@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_gets_the_closed_form_and_its_derivatives(name):
    smoothed = vral.smooth(SPELLINGS[name], 0.5)

    @jax.jit
    def orders(x):
        slope = jax.grad(lambda x: smoothed(x).sum())
        return smoothed(x), *jax.jvp(slope, (x,), (jnp.ones(4),))

    x = np.array([-2.0, 1.0, 1.2, 3.0])
    expected = rounded_pinball(x, 0.5), [-0.2, 0.3, 0.5, 0.8], [0, 1, 1, 0]
    np.testing.assert_allclose(orders(x), expected, atol=1e-12)
    assert trace(SPELLINGS[name], x).program.unknown == ()


def test_choice_between_two_varying_values_is_their_maximum():
    chosen = vral.smooth(lambda x: jnp.where(x[0] > x[1], x[0], x[1]), 1.0)
    value, slope = jax.value_and_grad(chosen)(jnp.array([0.5, 0.0]))
    np.testing.assert_allclose([value, *slope], [0.5625, 0.75, 0.25])


def test_kink_behind_the_guard_of_a_domain_is_smoothed():
    def hinge(x):
        z = jax.nn.logsumexp(x, b=jnp.array([0.25, 0.75]))
        return z * (z >= 0)

    value, slope = jax.value_and_grad(vral.smooth(hinge, 1.0))(jnp.zeros(2))
    np.testing.assert_allclose([value, *slope], [0.25, 0.125, 0.375])


def test_parabola_and_jump_stay_as_they_are():
    x = jnp.array([-0.1, 0.1])
    for fn in (lambda x: jnp.where(x < 5, x**2, 10 * x - 25), lambda x: (x > 0) * (1 + x)):
        np.testing.assert_allclose(vral.smooth(fn, 1.0)(x), fn(x))


def test_branch_that_is_not_taken_may_be_undefined():
    fn = vral.smooth(lambda x: jnp.where(x > 0, x**1.5, -x), 1.0)
    assert jax.grad(fn)(-0.5) == pytest.approx((0.5**1.5 - 1.5) / 2)


@jax.jit
def plane_and_function(knots, slopes, z, width, y):
    def fn(z):
        return jnp.sum(slopes * (z > knots) * (z - knots)) + jnp.where(z > 0, z**2, 0)

    value, (slope, by_width) = jax.value_and_grad(
        lambda z, width: vral.smooth(fn, width)(z), (0, 1)
    )(z, width)
    return value - width * by_width + slope * (y - z), fn(y)


@given(
    knots=arrays(np.float64, 4, elements=st.floats(-2, 2)),
    slopes=arrays(np.float64, 4, elements=st.floats(0, 3)),
    z=st.floats(-3, 3),
    width=st.floats(1e-3, 4),
    y=st.floats(-9, 9),
)
def test_tangent_at_no_width_supports_the_function(knots, slopes, z, width, y):
    plane, exact = plane_and_function(knots, slopes, z, width, y)
    assert plane <= exact + 1e-9


NORMS = {
    "of pieces": lambda x: jnp.sqrt(jnp.sum(jnp.where(x > 0, x, 0) ** 2)),
    "of products": lambda x: jnp.linalg.norm(x * (x >= 0)),
    "under pieces": lambda x: jax.nn.leaky_relu(jnp.sqrt(x[0] ** 2 + x[1] ** 2) + 9) - 9,
}


@pytest.mark.parametrize("name", NORMS)
def test_norm_beside_pieces_keeps_its_own_smoothing(name):
    apex = np.zeros(2) if name == "under pieces" else np.full(2, -3.0)
    value, slope = jax.value_and_grad(vral.smooth(NORMS[name], 0.5))(apex)
    assert value == pytest.approx(0.25)
    assert slope.tolist() == [0, 0]


def test_huber_loss_of_a_norm_is_still_one_piecewise_function():
    def huber(x):
        square = x @ x
        return jnp.where(jnp.sqrt(square) < 1, square / 2, jnp.sqrt(square) - 0.5)

    assert trace(huber, np.zeros(2)).program.unknown == ()


def test_kink_under_a_mask_of_infinities_is_smoothed():
    def largest_kept(z):
        size = jnp.where(z >= 0, z, -z)
        return jax.nn.logsumexp(jnp.where(np.array([True, False]), size, -jnp.inf))

    # At its kink |z| is raised by half the width, and its curvature is 1 / width.
    smoothed, z = vral.smooth(largest_kept, 0.1), jnp.array([0.0, 3.0])
    assert smoothed(z) == pytest.approx(0.05)
    assert jax.hessian(smoothed)(z)[0, 0] == pytest.approx(10)


@pytest.mark.parametrize(
    "hinge", [jax.nn.relu, lambda z: jnp.abs(z * (z >= 0))], ids=["relu", "mask"]
)
def test_power_between_1_and_2_of_a_hinge_is_solved_where_the_hinge_is_flat(hinge):
    """The second derivative is infinite at 0. Here 1.5 √(x − 1) = 3 gives the first x."""

    def cost(x, sample, args):
        return jnp.sum(hinge(x - 1) ** 1.5) - 3 * x[0] + (x[1] + 2) ** 2

    np.testing.assert_allclose(vral.solve(vral.Problem(cost), np.zeros(2)).x, [5, -2], 1e-4)
