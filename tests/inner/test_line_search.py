"""Where values are too noisy to tell, slopes decide."""

import jax.numpy as jnp
import pytest

from vral_jax._inner.newton.line_search import line_search

NOISE = 1e-6


@pytest.mark.parametrize(("error", "length"), [(0, 1), (10 * NOISE, 1), (1e3 * NOISE, 0)])
def test_descent_is_taken_unless_the_value_plainly_rises(error, length):
    def try_length(t):
        return jnp.where(t > 0, error, 0) - NOISE * t, -NOISE + 0 * t, t

    zero = jnp.zeros(())
    assert line_search(try_length, zero, zero - NOISE, zero, NOISE).length == length
