"""Float64 inside, under every order of JAX's transformations, with x64 off."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vral_jax._precision.scope import in_float64

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]

LARGE = np.array([1e9, 3e9])


def cube(x):
    """By two calls, with a value between them that float32 would lose."""

    def shifted(x):
        return jax.jit(jnp.matmul)(jnp.eye(2), LARGE + x.astype(np.float64))

    def cubed(both):
        return jnp.mean((both - LARGE) ** 3).astype(np.float32)

    return in_float64(cubed, in_float64(shifted, jnp.asarray(x)))


def scanned(fn):
    return lambda x: jax.lax.scan(lambda c, _: (c + fn(x), None), 0.0, length=2)[0] / 2


def mapped(fn):
    return lambda x: jax.vmap(fn)(x * jnp.ones(3)).mean()


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mapped,
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "scan": scanned,
    "checkpoint": jax.checkpoint,
}
ORDERS = [
    *itertools.product(TRANSFORMS, repeat=2),
    *list(itertools.permutations(TRANSFORMS, 4))[::24],
    ("grad", "grad", "grad"),
]


@pytest.mark.parametrize("order", ORDERS, ids=" ".join)
def test_transformations_compose(order):
    fn = cube
    for name in order:
        fn = TRANSFORMS[name](fn)
    value, degree = fn(1.5), sum(name in ("grad", "jacfwd") for name in order)
    assert value.dtype == jnp.float32 and not jax.config.jax_enable_x64
    assert value == pytest.approx([1.5**3, 3 * 1.5**2, 6 * 1.5, 6][degree], rel=1e-5)


def test_a_gradient_exports_for_cuda():
    exported = jax.export.export(jax.jit(jax.grad(cube)), platforms=["cuda"])(np.float32(1))
    assert "f64" in exported.mlir_module() and exported.out_avals[0].dtype == jnp.float32


def test_a_compound_primitive_inside_is_compiled():
    def rank(x):
        return in_float64(lambda x: jnp.searchsorted(LARGE, 2e9 * x), x)

    assert jax.jit(rank)(1.0) == 1


def test_what_has_no_tangent_gets_none():
    def tangents(moved):
        pair = in_float64(lambda a, b: (2 * a, 3 * b), moved, jnp.ones(2))
        seen.extend(isinstance(part, jax.core.Tracer) for part in pair)
        return pair[0]

    seen = []
    assert jax.grad(tangents)(jnp.ones(())) == 2 and seen == [True, False]
