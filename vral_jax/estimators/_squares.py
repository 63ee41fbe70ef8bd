"""Weighted least squares with an intercept, restated as ‖features @ coef − targets‖²."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._models.sparse import Centred
from ._base import FEW_COLUMNS
from ._inputs import PerColumn, PerRow


class LeastSquares(NamedTuple):
    features: Float[np.ndarray, "rows features"] | Centred
    targets: PerRow
    feature_means: PerColumn  # 0 without an intercept
    target_mean: float


def least_squares(X: Any, y: PerRow, shares: PerRow, is_centred: bool) -> LeastSquares:
    """A factor has the same squared error in few rows. Only wide sparse X goes without."""
    if not scipy.sparse.issparse(X):
        table, centre = _centred(np.column_stack([X, y]), shares, is_centred)
        factor = np.asarray(np.linalg.qr(table, mode="r"))
        return LeastSquares(factor[:, :-1], factor[:, -1], centre[:-1], centre[-1])
    table, centre = _centred(y[:, None], shares, is_centred)
    features, targets = Centred.of(X, shares, is_centred), table[:, 0]
    means = X.T @ shares * is_centred
    if X.shape[1] <= FEW_COLUMNS:
        cross = features.pull_back(targets)[:, None]
        factor = _root(np.block([[features.gram(), cross], [cross.T, targets @ targets]]))
        return LeastSquares(factor[:, :-1], factor[:, -1], means, centre[0])
    return LeastSquares(features, targets, means, centre[0])


def _centred(
    table: Float[np.ndarray, "rows columns"], shares: PerRow, is_centred: bool
) -> tuple[Float[np.ndarray, "rows columns"], PerColumn]:
    centre = np.zeros(table.shape[1])
    if is_centred:
        # Measured from one row, a constant column centres to exactly 0.
        origin = table[shares.argmax()]
        centre = origin + shares @ (table - origin)
    return np.sqrt(shares)[:, None] * (table - centre), centre


def _root(gram: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """R with RᵀR = `gram`, whatever its rank and the units of its columns."""
    norms = np.sqrt(np.maximum(np.diagonal(gram), 0))
    units = np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(gram / np.outer(units, units))
    is_real = values > len(gram) * np.finfo(float).eps * values[-1]
    return np.sqrt(np.where(is_real, values, 0))[:, None] * vectors.T * norms
