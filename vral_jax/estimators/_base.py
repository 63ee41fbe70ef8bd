"""What the estimators share: precision, failures and pickling."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PyTree
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .._numbers import check_count, unmasked
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._problem.tables import as_numbers, column_names
from .._solution import Solution
from .._solve import solve
from .._status import status_name
from .._threads import single_lapack_thread
from ._inputs import complete, number
from ._stored import from_stored, to_stored

# Formats that are used as they come. Others are converted to the first.
SPARSE: Any = ["csr", "csc"]
# Up to this many columns, sparse features are worth a square array of that size.
FEW_COLUMNS = 1000

_UNFINISHED = {
    "out_of_budget": "ran out of steps. Raise max_iter or tol",
    "stalled": "stopped making progress. Raise tol",
}


class InfeasibleError(ValueError):
    """Lets an estimator say, in its own terms, which of its limits is out of reach."""


class UnboundedError(ValueError):
    """Likewise, where the objective has no end."""


class SolvedEstimator(BaseEstimator):
    """An estimator that is fitted by solving a `Problem`."""

    tol: float
    max_iter: int

    @contextlib.contextmanager
    def _fitting(self) -> Iterator[None]:
        """Work in float64, on this thread only. A fit that fails changes nothing."""
        before = dict(vars(self))
        try:
            with jax.enable_x64(True), single_lapack_thread():
                yield
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _solve(
        self, problem: Problem, start: PyTree, smoothing: float | None = None
    ) -> Solution:
        """Any outcome, as NumPy arrays, which stay float64 whatever JAX's settings."""
        solution = solve(problem, start, self._solver(smoothing), throw=False)
        return jax.tree.map(np.array, solution)

    def _solver(self, smoothing: float | None = None) -> VRAL:
        check_count(self.max_iter, "max_iter")
        tol = number(self.tol, "tol", above=0, below=1)
        return VRAL(tol, smoothing=smoothing, max_steps=self.max_iter)

    def _accepted(self, solution: Solution) -> Solution:
        """A solve that stopped short brings a warning, and any other failure an error."""
        name, status = type(self).__name__, status_name(solution.status)
        if status in _UNFINISHED:
            warnings.warn(
                f"{name} did not converge: the solver {_UNFINISHED[status]}. The result "
                "may be short of the optimum or outside its limits.",
                ConvergenceWarning,
                stacklevel=2,
            )
        elif status != "solved":
            errors = {"infeasible": InfeasibleError, "unbounded": UnboundedError}
            error = errors.get(status, ValueError)
            raise error(f"{name} found no solution. {solution.message}")
        return solution

    def _keep(self, solution: Solution) -> None:
        self.solution_ = solution
        self.n_iter_ = int(solution.num_steps)

    def _rows(self, X: Any) -> Any:
        """New rows, checked against those of the fit. Sparse ones stay sparse."""
        check_is_fitted(self)
        return self._features(X, reset=False)

    def _features(self, X: Any, *, reset: bool) -> Any:
        """X in float64. A `reset` records its width and column names, for later checks."""
        X = unmasked(X, "X")
        formats = SPARSE if get_tags(self).input_tags.sparse else False
        options: Any = {"accept_sparse": formats, "dtype": np.float64}
        if scipy.sparse.issparse(X) and not getattr(X, "has_canonical_format", True):
            # SciPy sorts and merges entries in place, even in operations that only read.
            X = X.copy()
            X.sum_duplicates()
        if column_names(X) is None or hasattr(X, "sparse"):
            return validate_data(self, X, reset=reset, **options)
        # NumPy's own conversion of a table can invent a value for a null.
        validate_data(self, X, "no_validation", reset=reset, skip_check_array=True)
        values = as_numbers(X, "X", np.float64)
        return check_array(values, input_name="X", estimator=self, **options)

    def _labelled(self, X: Any, y: Any, *, is_numeric: bool) -> tuple[Any, Any]:
        """The rows of a fit, and a target for each."""
        X, y = self._features(X, reset=True), complete(y, "y")
        return check_X_y(X, y, SPARSE, y_numeric=is_numeric, estimator=self)

    def __getstate__(self) -> dict[str, Any]:
        # The solver's classes may change between releases, so none of them is stored.
        state = dict(cast(dict[str, Any], super().__getstate__()))
        if isinstance(state.get("solution_"), Solution):
            state["solution_"] = to_stored(state["solution_"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that an earlier release lacked takes its default.
        parameters = inspect.signature(type(self)).parameters.items()
        state = {n: p.default for n, p in parameters if p.default is not p.empty} | state
        if "solution_" in state:
            try:
                state["solution_"] = from_stored(state.pop("solution_"))
            except Exception as error:
                warnings.warn(
                    f"This {type(self).__name__} was saved by another release, and its "
                    f"solution_ cannot be read ({error}). It predicts as before.",
                    stacklevel=2,
                )
        super().__setstate__(state)
