"""`ConstrainedLasso`."""

import functools
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import equinox as eqx
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from .._models.lasso import Lasso, Linear
from .._models.sparse import Centred, centred
from .._numbers import require
from .._problem.tables import column_names
from .._solution import Solution
from .._status import status_name
from ._base import SolvedEstimator
from ._inputs import Columns, PerRow, complete, floats, number, row_shares
from ._squares import least_squares
from ._working_sets import fit_by_working_sets

# An objective this many times the target's spread is mostly a constant.
_DWARFS = 100
# Each gains about as many digits as `tol` has.
_REFINEMENTS = 3


@dataclass(eq=False, repr=False)
class ConstrainedLasso(RegressorMixin, SolvedEstimator):
    """The Lasso, with linear constraints, bounds and a fused penalty.

    It minimises ‖y − X coef − intercept‖² / 2n + alpha ‖coef‖₁, as scikit-learn's `Lasso`
    does, plus fused_alpha Σ |coef[j + 1] − coef[j]|. Zeros, ties and bounds are exact.

    Args:
        alpha: the weight of the ℓ₁ penalty.
        fused_alpha: the weight on the differences of neighbouring coefficients.
        A_eq, b_eq: require A_eq @ coef == b_eq. Give a matrix, a data frame, one row, or
            rows as dicts by column name. The limits default to 0.
        A_ub, b_ub: require A_ub @ coef <= b_ub, likewise.
        min_coef, max_coef: one bound for all, one for each, or a dict by column name.
        fit_intercept: whether to fit an intercept, which is free of all the above.
        tol: the solver's relative tolerance on the objective.
        max_iter: the solver's most outer steps.

    Attributes:
        coef_, intercept_: the fitted model.
        solution_: the `Solution`. Its multipliers are under "A_eq" and "A_ub".
        n_iter_: its outer steps.
    """

    alpha: float = 1.0
    _: KW_ONLY
    fused_alpha: float = 0.0
    A_eq: Any = None
    b_eq: Any = None
    A_ub: Any = None
    b_ub: Any = None
    min_coef: Any = None
    max_coef: Any = None
    fit_intercept: bool = True
    tol: float = 1e-7
    max_iter: int = 60

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse features and one target. Only weights' ratios matter."""
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be a bool, got {self.fit_intercept!r}.")
        with self._fitting():
            features, y = self._labelled(X, y, is_numeric=True)
            y, shares = floats(y, "y"), row_shares(sample_weight, len(y))
            lasso = self._lasso(features, y, shares, Columns(X, features.shape[1]))
            is_wide = isinstance(lasso.features, Centred)
            spread = float(shares @ centred(y, shares) ** 2 / 2)
            fit = functools.partial(self._fit, spread=spread)
            found = fit_by_working_sets(lasso, fit) if is_wide else fit(lasso)
            if found._diagnosis.is_off_kinks:
                warnings.warn(
                    "ConstrainedLasso is within tol of its optimum, but could not tell "
                    "which coefficients are exactly zero. Lower tol.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            self._keep(found)
            self.coef_ = found.x.copy()
            residuals = y - features @ self.coef_
            self.intercept_ = float(shares @ residuals) if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> PerRow:
        """The fitted value of each row."""
        return self._rows(X) @ self.coef_ + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of the variance of `y` that the fit explains."""
        y, sample_weight = complete(y, "y"), complete(sample_weight, "sample_weight")
        return float(super().score(X, y, sample_weight))

    def _lasso(self, X: Any, y: PerRow, shares: PerRow, columns: Columns) -> Lasso:
        return Lasso(
            *least_squares(X, y, shares, bool(self.fit_intercept)),
            number(self.alpha, "alpha", least=0),
            number(self.fused_alpha, "fused_alpha", least=0),
            *columns.bounds("coef", self.min_coef, self.max_coef, floor=-np.inf),
            _linear(self.A_eq, self.b_eq, "eq", columns),
            _linear(self.A_ub, self.b_ub, "ub", columns),
        )

    def _fit(self, lasso: Lasso, spread: float) -> Solution:
        """`tol` is relative to the objective, so a large constant in it would hide errors.

        If the objective dwarfs the target's `spread`, half its variance, the problem is
        solved again about the last answer, without that constant.
        """
        found, constant = self._solve(lasso.problem(), np.zeros_like(lasso.lower)), 0.0
        for _ in range(_REFINEMENTS):
            is_dwarfed = 0 < _DWARFS * spread < abs(found.objective)
            if status_name(found.status) != "solved" or not is_dwarfed:
                break
            constant = lasso.objective(found.x) - spread
            found = self._solve(lasso.problem_about(found.x, spread), found.x)
        return eqx.tree_at(
            lambda s: (s.objective, s.lower_bound, s.history.objective),
            self._accepted(found),
            replace_fn=lambda value: np.asarray(value + constant),
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _linear(rows: Any, limits: Any, kind: str, columns: Columns) -> Linear:
    name, limits_name = f"A_{kind}", f"b_{kind}"
    if rows is None and limits is not None:
        raise ValueError(f"{limits_name} is given without {name}.")
    listed = [columns.finite_values(row, f"A row of {name}") for row in _rows(rows, name)]
    matrix = np.reshape(listed, (len(listed), len(columns.labels)))
    limits = floats(0 if limits is None else limits, limits_name)
    if limits.shape not in ((), (len(matrix),)):
        raise ValueError(
            f"{limits_name} has shape {limits.shape}, but {name} has {len(matrix)} rows."
        )
    is_off = (limits == np.inf) & (kind == "ub")
    require(limits, lambda b: np.isfinite(b) | is_off, limits_name, "finite")
    return Linear(matrix, np.broadcast_to(limits, len(matrix)))


def _rows(given: Any, name: str) -> list[Any]:
    if given is None:
        return []
    if hasattr(given, "toarray"):
        given = given.toarray()
    if (labels := column_names(given)) is not None:
        return [dict(zip(labels, row, strict=True)) for row in floats(given, name)]
    if hasattr(given, "items"):
        return [given]
    if isinstance(given, list | tuple) and any(hasattr(row, "items") for row in given):
        return list(given)
    matrix = floats(given, name)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix or one row, got shape {matrix.shape}.")
    return list(np.atleast_2d(matrix))
