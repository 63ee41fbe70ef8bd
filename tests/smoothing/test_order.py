"""Sorted entries, hidden maxima, spectra and moduli."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import vral_jax as vral
from vral_jax._smoothing.tracing import trace

TIED = np.array([0.3, 1.0, 1.0, -2.0, 0.8, 1.2])
GROUPS = np.array([0, 2, 0, 2, 2, 7])


def sum_of_largest(z, count, width=0.5):
    """The smoothed CVaR over the entries, by an independent solver."""
    threshold = cp.Variable()
    excess = z - threshold
    rounded = (excess + cp.huber(excess, width) / (2 * width) + width / 2) / 2
    return cp.Problem(cp.Minimize(count * threshold + cp.sum(rounded))).solve(cp.CLARABEL)


def rotated(x):
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    return axes @ jnp.diag(x) @ axes.T


def huber(z, width=0.5):
    return np.where(abs(z) < width, (z**2 / width + width) / 2, abs(z))


def soft(*groups):
    return sum(0.5 * logsumexp(2 * group) for group in groups)


def running(z):
    tops = [z[0]]
    for entry in z[1:]:
        tops.append((tops[-1] + entry + huber(tops[-1] - entry)) / 2)
    return sum(tops)


CASES = {
    "top_k": (lambda x: jax.lax.top_k(x, 2)[0].sum(), lambda z: sum_of_largest(z, 2)),
    "sort": (lambda x: jnp.sort(x)[-3:].sum(), lambda z: sum_of_largest(z, 3)),
    "least": (lambda x: -jnp.sort(x)[:2].sum(), lambda z: sum_of_largest(-z, 2)),
    "partition": (lambda x: jnp.partition(x, 3)[4:].sum(), lambda z: sum_of_largest(z, 2)),
    "argsort": (lambda x: x[jnp.argsort(x)[-2:]].sum(), lambda z: sum_of_largest(z, 2)),
    "argmax": (lambda x: x[x.argmax()], soft),
    "sorted weights": (
        lambda x: jnp.sort(x, descending=True) @ np.array([3.0, 2, 2, 2, 1, 1]),
        lambda z: sum_of_largest(z, 1) + sum_of_largest(z, 4) + z.sum(),
    ),
    "sort of columns": (
        lambda x: jnp.sort(x.reshape(3, 2), axis=0)[-1].sum(),
        lambda z: sum_of_largest(z[::2], 1) + sum_of_largest(z[1::2], 1),
    ),
    "segment_max": (
        lambda x: jax.ops.segment_max(x, GROUPS, 3)[::2].sum(),
        lambda z: soft(z[GROUPS == 0], z[GROUPS == 2]),
    ),
    "at min": (
        lambda x: -x[:2].at[np.array([1, 1])].min(x[2:4]).sum(),
        lambda z: soft(-z[:1], -z[1:4]),
    ),
    "window": (
        lambda x: jax.lax.reduce_window(x, -np.inf, jax.lax.max, (3,), (2,), "SAME").sum(),
        lambda z: soft(z[:3], z[2:5], z[4:]),
    ),
    "cummax": (lambda x: jax.lax.cummax(x).sum(), running),
    "last eigenvalue": (
        lambda x: jnp.linalg.eigvalsh(rotated(x))[-1],
        lambda z: sum_of_largest(z, 1),
    ),
    "greatest eigenvalue": (lambda x: jnp.linalg.eigvalsh(rotated(x)).max(), soft),
    "nuclear norm": (
        lambda x: jnp.linalg.norm(rotated(x), "nuc"),
        lambda z: huber(z).sum(),
    ),
    "first singular value": (
        lambda x: jnp.linalg.svdvals(jnp.pad(rotated(x), ((0, 2), (0, 0))))[0],
        lambda z: sum_of_largest(huber(z), 1),
    ),
    "modulus": (
        lambda x: jnp.abs(x[:3] + 1j * x[3:]).sum(),
        lambda z: huber(np.hypot(z[:3], z[3:])).sum(),
    ),
    "complex norm": (
        lambda x: jnp.linalg.norm(x[:3] + 1j * x[3:]),
        lambda z: huber(np.linalg.norm(z)),
    ),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), lambda z: huber(np.hypot(*z[:2]))),
}


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_value_and_two_derivatives_are_right_at_ties(name):
    fn, expected = CASES[name]
    slope = jax.value_and_grad(vral.smooth(fn, 0.5))
    move = np.random.default_rng(1).standard_normal(6)
    orders = jax.jit(lambda x: jax.jvp(slope, (x,), (move,)))
    for z in TIED, np.zeros(6):
        (value, _), (change, bend) = orders(z)
        assert value == pytest.approx(expected(z), abs=1e-7)
        ahead, behind = (orders(z + side * move)[0] for side in (1e-6, -1e-6))
        assert change == pytest.approx(float(ahead[0] - behind[0]) / 2e-6, abs=1e-5)
        np.testing.assert_allclose(bend, (ahead[1] - behind[1]) / 2e-6, atol=2e-3)
    assert trace(fn, TIED).program.unknown == ()


@pytest.mark.parametrize(
    "fn", [lambda m: jnp.linalg.eigvalsh(m)[-1], lambda m: jnp.linalg.norm(m, 2)]
)
def test_curvature_across_a_repeated_eigenvalue_is_that_of_differences(fn):
    slope = jax.grad(vral.smooth(fn, 0.5))
    move = np.array([[0.0, 1, 0], [1, 0, 2], [0, 2, 0]])
    orders = jax.jit(lambda m: jax.jvp(slope, (m,), (move,)))
    ahead, behind = (orders(np.eye(3) + side * move)[0] for side in (1e-5, -1e-5))
    np.testing.assert_allclose(orders(np.eye(3))[1], (ahead - behind) / 2e-5, atol=2e-3)
