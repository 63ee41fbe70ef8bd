import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._models.frontier import rounded
from vral_jax._models.padding import padded, padded_length


@given(st.integers(1, 10**9))
def test_padding_is_modest_and_its_lengths_are_fixed_points(count):
    length = padded_length(count)
    assert count <= length <= max(1.25 * count, count + 255)
    assert padded_length(length) == length


@given(st.lists(st.tuples(st.floats(-1, 1), st.floats(0.1, 10)), min_size=1))
def test_padding_keeps_the_weighted_mean(rows):
    values, weights = np.array(rows).T
    data = padded(values, weights)
    assert np.average(data.rows, weights=data.weights) == pytest.approx(
        np.average(values, weights=weights), abs=1e-12
    )


def test_an_end_of_the_frontier_is_rounded_inwards():
    assert rounded(0.022534326, up=True) == "0.02254"
    assert rounded(-0.022534326, up=True) == "-0.02253"
    assert rounded(0.00127099, up=False) == "0.00127"
    assert rounded(0.05, up=True) == "0.05"
