"""A few rows stand for all, and those that matter most are sure to be among them."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._rows.importance import pick

ROWS, COUNT = 5003, 400
picks = jax.jit(lambda weights, scores: pick(weights, scores, None, COUNT))


def drawn(seed):
    rng = np.random.default_rng(seed)
    return rng, rng.random(ROWS) * (rng.random(ROWS) < 0.8), rng.lognormal(0, 1, ROWS)


@given(st.integers(0, 9999))
def test_weighted_picks_estimate_a_sum_and_hold_each_outlier_once(seed):
    rng, weights, scores = drawn(seed)
    outliers = rng.choice(np.flatnonzero(weights), 20, replace=False)
    scores[outliers] *= 10.0 ** rng.uniform(5, 12, 20)
    places, kept, own = map(np.asarray, picks(weights, weights * scores))
    is_outlier = np.isin(places, outliers) & (kept > 0)
    assert len(set(places[kept > 0])) == np.sum(kept > 0) > 0.9 * COUNT
    assert is_outlier.sum() == 20
    np.testing.assert_array_equal(kept[is_outlier], weights[places[is_outlier]])
    np.testing.assert_allclose(kept.sum(), weights.sum(), rtol=0.01)
    scores[outliers] = 0
    np.testing.assert_allclose(kept @ scores[places], weights @ scores, rtol=0.08)
    assert np.all(own <= kept)


@given(st.integers(0, 9999))
def test_rows_that_all_fit_keep_their_own_weights(seed):
    rng, weights, scores = drawn(seed)
    weights[rng.permutation(ROWS)[COUNT:]] = 0
    places, kept, _ = picks(weights, scores)
    np.testing.assert_allclose(np.bincount(places, kept, ROWS), weights)
