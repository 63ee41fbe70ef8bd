"""Linear classification with the fewest misses under a limit on false positives."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numbers import Scalar
from .._problem.problem import Mean, Problem
from .padding import padded

Classifier = dict[str, Array]  # "coef" and "intercept"


class _Row(NamedTuple):
    features: Any
    is_positive: Any


def neyman_pearson(
    features: Float[np.ndarray, "rows features"],
    is_positive: Bool[np.ndarray, " rows"],
    limit: float,
    alpha: float,
) -> Problem:
    """Both error rates are replaced by their hinge losses, which are convex and no less."""

    def score(x: Classifier, row: _Row) -> Scalar:
        return row.features @ x["coef"] + x["intercept"]

    def misses(x: Classifier, row: _Row, args: Any) -> Scalar:
        ridge = alpha / 2 * (x["coef"] @ x["coef"])
        return jax.nn.relu(1 - score(x, row)) + ridge

    def false_positives(x: Classifier, row: _Row, args: Any) -> Scalar:
        return jax.nn.relu(1 + score(x, row))

    return Problem(
        Mean(misses, given=lambda row, args: row.is_positive),
        constraints={
            "false positives": Mean(
                false_positives, limit, given=lambda row, args: ~row.is_positive
            )
        },
        data=padded(_Row(features, is_positive)),
    )
