"""Conjugate gradients against a dense solve."""

import functools

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._newton.linear.conjugate import conjugate_gradients

SIZE = 100


@functools.partial(jax.jit, static_argnums=2)
def search(matrix, rhs, memory, cap=np.inf):
    return conjugate_gradients(matrix.dot, lambda v: v, rhs, 1e-14, SIZE, memory, cap)


def drawn(seed, spectrum):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    return turn * spectrum @ turn.T, rng.standard_normal(SIZE)


@given(st.integers(0, 9999), st.integers(0, 8))
def test_with_every_direction_kept_no_conditioning_delays_the_end(seed, decades):
    matrix, rhs = drawn(seed, np.logspace(0, decades, SIZE))
    exact = np.linalg.solve(matrix, rhs)
    error = search(matrix, rhs, SIZE).solution - exact
    assert error @ matrix @ error <= 1e-9 * exact @ rhs


@given(st.integers(0, 9999))
def test_negative_curvature_is_reported_and_the_step_goes_downhill(seed):
    matrix, rhs = drawn(seed, np.linspace(-1, 3, SIZE))
    found = search(matrix, rhs, 1)
    assert found.is_indefinite and found.solution @ rhs > 0


@given(st.integers(0, 9999))
def test_it_stops_once_the_energy_passes_the_cap(seed):
    matrix, rhs = drawn(seed, np.logspace(0, 4, SIZE))
    whole = np.linalg.solve(matrix, rhs) @ rhs
    found = search(matrix, rhs, 1, whole / 10)
    assert whole / 10 <= found.solution @ rhs < whole / 2
