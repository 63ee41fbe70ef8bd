"""A loop is read as a product only if it is affine, and has the same values either way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vral_jax._smoothing.tracing import trace

DRIFT = np.array([[1, 0.1], [-0.2, 0.9]])
BODIES = {
    "pushed": (True, lambda s, u, w: DRIFT @ s + u + w + 1),
    "halved": (True, lambda s, u, w: (s[::-1] - u) / 2),
    "with random dynamics": (False, lambda s, u, w: w * s + u),
    "clipped": (False, lambda s, u, w: jnp.maximum(DRIFT @ s + u, 0)),
    "bilinear": (False, lambda s, u, w: (s + 1) * u),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_loop_keeps_its_values_and_slopes(name):
    is_affine, body = BODIES[name]

    def path(inputs, gusts, args):
        def advance(carry, pair):
            return (body(carry[0], *pair), carry[1] + 1), carry[0][0] * 1.0

        (last, count), states = jax.lax.scan(advance, (jnp.ones(2), 0), (inputs, gusts))
        return jnp.append(states, last * count)

    x, gusts = np.random.default_rng(0).standard_normal((2, 7, 2))
    traced = trace(path, x, gusts, None).folded(x, gusts, None)
    assert all(step.name != "scan" for step in traced.program.block.steps) == is_affine
    for transform in (lambda fn: fn, jax.jacfwd):
        found = transform(lambda x: traced(x, gusts, None)[0])(x)
        np.testing.assert_allclose(found, transform(path)(x, gusts, None), atol=1e-12)
