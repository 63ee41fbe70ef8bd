import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import beta

from vral_jax.estimators._threshold import (
    confident_threshold,
    counted_threshold,
    rows_needed,
)

SCORES = st.lists(st.integers(-9, 9), min_size=1, max_size=60).map(np.array)
LIMITS = st.floats(0.01, 0.99)


@given(SCORES, SCORES, LIMITS)
@example(np.arange(100), np.arange(100), 0.29)  # 0.29 × 100 rounds to below 29
def test_no_cut_within_the_limit_has_a_better_recall(negatives, positives, limit):
    cut = counted_threshold(negatives, positives, limit)
    allowed = [other for other in negatives if np.mean(negatives > other) <= limit]
    assert np.mean(negatives > cut) <= limit
    assert np.sum(positives > cut) == np.sum(positives > min(allowed))


def test_separable_classes_are_cut_in_the_middle():
    assert counted_threshold(np.arange(100), np.array([109, 120]), 0.05) == 104


@given(LIMITS, st.floats(0.5, 0.999), st.integers(0, 500))
def test_the_confident_cut_is_the_lowest_that_is_safe(limit, confidence, spare):
    count = rows_needed(limit, confidence) + spare
    rank = confident_threshold(np.arange(1, count + 1), limit, confidence)

    def safety(rank):
        # The population's share below an order statistic has a beta distribution.
        return beta.sf(1 - limit, rank, count + 1 - rank) if rank else 0

    assert safety(rank - 1) - 1e-9 < confidence <= safety(rank) + 1e-9


@pytest.mark.parametrize(
    ("limit", "confidence", "rows"), [(0.05, 0.95, 59), (0.01, 0.99, 459)]
)
def test_rows_needed_are_those_of_wilks_tolerance_limits(limit, confidence, rows):
    assert rows_needed(limit, confidence) == rows
    assert math.pow(1 - limit, rows) <= 1 - confidence < math.pow(1 - limit, rows - 1)
