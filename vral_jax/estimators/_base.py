"""What the estimators share: precision, failures and pickling."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PyTree
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._numbers import check_count, unmasked
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._solution import Solution
from .._solve import solve
from .._status import status_name
from .._threads import single_lapack_thread
from ._inputs import number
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
        """The solution as NumPy arrays, which stay float64 whatever JAX's settings."""
        check_count(self.max_iter, "max_iter")
        tol = number(self.tol, "tol", above=0, below=1)
        solver = VRAL(tol, smoothing=smoothing, max_steps=self.max_iter)
        solution = jax.tree.map(np.array, solve(problem, start, solver, throw=False))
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
        formats = SPARSE if get_tags(self).input_tags.sparse else False
        X = unmasked(X, "X")
        return validate_data(self, X, reset=False, accept_sparse=formats, dtype=np.float64)

    def __getstate__(self) -> dict[str, Any]:
        # The solver's classes may change between releases, so none of them is stored.
        state = dict(cast(dict[str, Any], super().__getstate__()))
        if isinstance(state.get("solution_"), Solution):
            state["solution_"] = to_stored(state["solution_"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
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
