"""Weighted least squares with an intercept, restated as ‖features @ coef − targets‖²."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._models.sparse import Centred, centred
from ._base import FEW_COLUMNS
from ._inputs import PerRow

# A Gram matrix's eigenvalues below this share of the largest have lost too many digits.
_WEAK = 1e-6


def least_squares(
    X: Any, y: PerRow, shares: PerRow, is_centred: bool
) -> tuple[Float[np.ndarray, "rows features"] | Centred, PerRow]:
    """A factor has the same squared error in few rows. Only wide sparse X goes without."""
    roots = np.sqrt(shares)
    if not scipy.sparse.issparse(X):
        table = np.column_stack([X, y])
        table = roots[:, None] * (centred(table, shares) if is_centred else table)
        factor = np.asarray(np.linalg.qr(table, mode="r"))
    elif X.shape[1] <= FEW_COLUMNS:
        table = scipy.sparse.hstack([X, scipy.sparse.csc_array(y[:, None])])
        factor = _factor(Centred.of(table, shares, is_centred))
    else:
        targets = roots * (centred(y, shares) if is_centred else y)
        return Centred.of(X, shares, is_centred), targets
    return factor[:, :-1], factor[:, -1]


def _factor(table: Centred) -> Float[np.ndarray, "columns columns"]:
    """The R of a QR factorisation, from sparse products alone.

    The Gram matrix squares the condition number. So it only finds the directions in which
    columns nearly cancel, and the products along those are taken again from the rows.
    """
    norms = table.norms()
    units = np.where(norms > 0, norms, 1)
    # An empty column is no weak direction: its products are exactly 0.
    scaled = table.gram() / np.outer(units, units) + np.diag(norms == 0)
    values, vectors = np.linalg.eigh(scaled)
    is_weak, directions = values < _WEAK * values[-1], vectors / units[:, None]
    cross, square = table.gram_along(directions[:, is_weak])
    gram = np.diag(values)
    gram[:, is_weak] = directions.T @ cross
    gram[is_weak] = gram[:, is_weak].T
    gram[np.ix_(is_weak, is_weak)] = square
    return np.asarray(np.linalg.qr(_root(gram) @ vectors.T * norms, mode="r"))


def _root(gram: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """R with RᵀR = `gram`, whatever its rank and the units of its columns."""
    norms = np.sqrt(np.maximum(np.diagonal(gram), 0))
    units = np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(gram / np.outer(units, units))
    is_real = values > len(gram) * np.finfo(float).eps * values[-1]
    return np.sqrt(np.where(is_real, values, 0))[:, None] * vectors.T * norms
