"""Rows reach the device whole, and a NaN is found in whichever block it lies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from vral_jax._problem import transfer

SPELLINGS = [
    np.asarray,
    np.asfortranarray,
    lambda rows: rows.astype(">f8"),
    lambda rows: rows.astype(np.float32),
    lambda rows: np.repeat(rows, 2, axis=0)[::2],
]


@given(st.integers(1, 60), st.integers(1, 9), st.sampled_from(SPELLINGS), st.data())
def test_blocks_and_threads_miss_no_row(count, width, spell, data):
    rows = np.arange(count * width, dtype=float).reshape(count, width)
    hole = [data.draw(st.integers(0, size - 1)) for size in rows.shape]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transfer, "_BLOCK_BYTES", 50)
        patch.setattr(transfer, "_THREAD_BYTES", 200)
        np.testing.assert_array_equal(vral.Dataset(spell(rows)).rows, rows)
        rows[*hole] = np.nan
        assert transfer.has_nan(spell(rows))
        with pytest.raises(ValueError, match=rf"first at rows\[{hole[0]}, {hole[1]}\]"):
            vral.Dataset(spell(rows))


def test_later_changes_to_the_array_leave_the_data_set_alone():
    rows, weights = np.ones((4, 8)), np.ones(4)
    data = vral.Dataset(rows, weights)
    rows[:], weights[:] = 0, 0
    assert data.rows.sum() == 32 and data.weights.sum() == 4
