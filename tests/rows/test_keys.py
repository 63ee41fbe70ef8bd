import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral

pytestmark = pytest.mark.core

NORMAL = vral.Sampler(lambda key, args: jax.random.normal(key))


def draws(key, positions):
    reader = vral.Oracle(
        vral.Problem(lambda x, z, _: x * z, data=NORMAL), 0.0, key=key
    ).reader
    return reader.take(reader.choose(9), jnp.array(positions, jnp.int32)).rows


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_draw_depends_on_its_key_and_position_alone(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind))
    first, second = (draws(key, [0, 1, 2]) for key in keys)
    assert len({*first.tolist(), *second.tolist()}) == 6
    assert draws(keys[0], [2]) == first[2]
    np.testing.assert_array_equal(draws(jax.random.key_data(keys[0]), [0, 1, 2]), first)
    np.testing.assert_allclose(jax.vmap(lambda key: draws(key, [0, 1, 2]))(keys)[1], second)
