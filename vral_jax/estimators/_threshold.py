"""Where to cut a classifier's scores so that few negative rows lie above."""

import math

import numpy as np
from jaxtyping import Float
from scipy.stats import binom

Scores = Float[np.ndarray, " rows"]


def counted_threshold(negatives: Scores, positives: Scores, limit: float) -> float:
    """The cut with the best recall that leaves at most `limit` of the negatives above."""
    # Not floor(limit × n), which rounding can put one off the rate that a user computes.
    rates = np.arange(1, len(negatives) + 1) / len(negatives)
    threshold = _below_top(negatives, int(np.sum(rates <= limit)))
    lowest = positives.min()
    if lowest <= threshold:
        return threshold
    # Every positive is caught already, so further false positives would buy nothing.
    return float(lowest + negatives[negatives < lowest].max()) / 2


def confident_threshold(held_out: Scores, limit: float, confidence: float) -> float:
    """The lowest order statistic with at most `limit` of the population above it.

    The score that k others exceed is too low only if at most k of the draws fell in the
    population's top share, whose count is binomial.
    """
    chances = binom.cdf(np.arange(len(held_out)), len(held_out), limit)
    return _below_top(held_out, max(int(np.sum(chances <= 1 - confidence)) - 1, 0))


def rows_needed(limit: float, confidence: float) -> int:
    """The fewest held-out rows whose largest score is a `confident_threshold`."""
    return math.ceil(math.log1p(-confidence) / math.log1p(-limit))


def _below_top(scores: Scores, count: int) -> float:
    return float(np.sort(scores)[-1 - count])
