"""Searches along functions that are noisy, or straight up to a stiff piece."""

import jax
import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vral_jax._inner.newton.line_search import line_search

NOISE = 1e-6


@pytest.mark.parametrize(("error", "length"), [(0, 1), (10 * NOISE, 1), (1e3 * NOISE, 0)])
def test_descent_is_taken_unless_the_value_plainly_rises(error, length):
    def try_length(t):
        return jnp.where(t > 0, error, 0) - NOISE * t, -NOISE + 0 * t, t

    zero = jnp.zeros(())
    assert line_search(try_length, zero, zero - NOISE, zero, NOISE).length == length


@jax.jit
def search_past(edge, band, rise):
    """The slope is −1 up to the `edge`, and gains `rise` over the `band` beyond it."""

    def value(t):
        inside = jnp.clip(t - edge, 0, band)
        return rise * inside * (t - edge - inside / 2) / band - t

    def try_length(t):
        slope = rise * jnp.clip((t - edge) / band, 0, 1) - 1
        return value(t), slope, slope

    zero = jnp.zeros(())
    return line_search(try_length, zero, zero - 1, zero - 1, 1e-15)


@given(st.floats(-4, -0.5), st.floats(-2, -0.3), st.floats(1, 5))
def test_minimum_in_a_stiff_piece_is_found_without_creeping(edge, band, rise):
    found = search_past(10**edge, 10**band, 10**rise)
    assert abs(found.result) <= 0.5 and found.trials <= 10
