"""`CVaRPortfolio`."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import clone
from sklearn.utils import Bunch
from sklearn.utils.validation import validate_data

from .._models.frontier import LeastCVaR, frontier, highest_mean, lowest_cvar, rounded
from .._models.padding import padded
from .._models.portfolio import best_mean, least_cvar
from .._numbers import check_count, require, unmasked
from .._problem.problem import Problem
from .._solution import Solution
from ._base import InfeasibleError, SolvedEstimator, UnboundedError
from ._inputs import Columns, PerColumn, PerRow, floats, number, row_shares
from ._mandate import group_rules, turnover_rules, weight_bounds

PerLevel = Float[np.ndarray, "*levels"]

# Returns that never lose and are typically above this are more likely prices.
_PRICE_LIKE = 0.5


class _Market(NamedTuple):
    """The scenarios and the mandate, ready for any limit and level."""

    means: PerColumn
    best_mean: Callable[[PerLevel, PerLevel], Solution]
    least_cvar: LeastCVaR


class CVaRPortfolio(SolvedEstimator):
    """A fully invested portfolio whose risk is CVaR, the mean loss in the worst cases.

    Each row of X is a scenario of returns, and each column an asset. With `max_cvar` it
    finds the best mean return. Otherwise it finds the least CVaR.

    Args:
        max_cvar: the limit on CVaR in the units of X, or a list with one for each level.
        level: 0.95 takes the worst 5% of scenarios.
        min_return: in place of `max_cvar`, the least mean return to accept.
        min_weight, max_weight: one bound for all, one for each, or a dict by column name.
            `None` is no bound, and a negative `min_weight` allows short positions.
        group_limits: `{name: (columns, lower, upper)}`, on the total weight of each group.
            Either limit may be `None`.
        max_turnover: the limit on Σ |weights − previous_weights|.
        previous_weights: the holdings to trade from, given like a bound.
        tol: the solver's relative tolerance.
        max_iter: the solver's most outer steps.

    Attributes:
        weights_: in the order of the columns. They total 1.
        mean_return_, cvar_: in sample, on the scenarios given to `fit`. With several
            limits, `cvar_` has an entry for each.
        solution_: the `Solution`, whose multipliers price each limit.
        n_iter_: its outer steps.
    """

    def __init__(
        self,
        max_cvar: Any = None,
        *,
        level: Any = 0.95,
        min_return: float | None = None,
        min_weight: Any = 0.0,
        max_weight: Any = None,
        group_limits: Any = None,
        max_turnover: float | None = None,
        previous_weights: Any = None,
        tol: float = 1e-5,
        max_iter: int = 60,
    ):
        self.max_cvar = max_cvar
        self.level = level
        self.min_return = min_return
        self.min_weight = min_weight
        self.max_weight = max_weight
        self.group_limits = group_limits
        self.max_turnover = max_turnover
        self.previous_weights = previous_weights
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to returns. `sample_weight` gives the scenarios' odds, and `y` is unused."""
        if self.max_cvar is not None and self.min_return is not None:
            raise ValueError(
                "Give max_cvar for the best mean, or min_return for the least CVaR, "
                "but not both."
            )
        with self._fitting():
            market = self._market(X, sample_weight)
            if self.max_cvar is None:
                self._fit_least_cvar(market)
            else:
                self._fit_best_mean(market)
            self.weights_ = self.solution_.x.copy()
            self.mean_return_ = float(market.means @ self.weights_)
        return self

    def predict(self, X: Any) -> PerRow:
        """The portfolio's return in each row."""
        return self._rows(X) @ self.weights_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The Sharpe ratio per period: the mean return over its standard deviation."""
        returns = self.predict(X)
        shares = row_shares(sample_weight, len(returns))
        mean = shares @ returns
        with np.errstate(divide="ignore"):
            return float(mean and mean / np.sqrt(shares @ (returns - mean) ** 2))

    def frontier(self, X: Any, points: int = 20, *, sample_weight: Any = None) -> Bunch:
        """The efficient frontier, from the least CVaR to the highest mean return.

        It keeps the bounds and the limits on groups and turnover, ignores `max_cvar` and
        `min_return`, and neither needs nor changes a fit.

        Returns:
            `cvar`, `mean_return` and `weights`, with an entry or a row for each point.
        """
        check_count(points, "points")
        model: Any = clone(self)
        with model._fitting():
            market = model._market(X, sample_weight)
            level = self._level()
            try:
                found = frontier(market.least_cvar, market.means, level, points, self.tol)
            except UnboundedError:
                raise ValueError(
                    "The frontier has no end, since positions can grow without limit. "
                    "Give a finite min_weight or max_weight."
                ) from None
        cvar, mean_return, weights = map(np.array, zip(*found, strict=True))
        return Bunch(cvar=cvar, mean_return=mean_return, weights=weights)

    def _market(self, X: Any, sample_weight: Any) -> _Market:
        X = unmasked(X, "X")
        returns = np.asarray(validate_data(self, X, dtype=np.float64))
        if returns.min() > 0 and np.median(returns) > _PRICE_LIKE:
            warnings.warn(
                "Every value of X is positive, as prices are. CVaRPortfolio takes returns, "
                "such as prices.pct_change().dropna().",
                stacklevel=3,
            )
        shares = row_shares(sample_weight, len(returns))
        columns = Columns(X, returns.shape[1])
        lower, upper = weight_bounds(columns, self.min_weight, self.max_weight)
        rules = group_rules(columns, self.group_limits)
        rules |= turnover_rules(columns, self.previous_weights, self.max_turnover)
        data, start = padded(returns, shares), np.full(len(lower), 1 / len(lower))

        def solver(model: Callable[..., Problem]) -> Callable[[Any, Any], Solution]:
            return lambda limit, level: self._solve(
                model(data, limit, level, upper, lower, rules), start
            )

        return _Market(shares @ returns, solver(best_mean), solver(least_cvar))

    def _level(self) -> float:
        if np.ndim(self.level) > 0:
            raise ValueError(
                "The least CVaR and the frontier take one level. "
                "Several levels are for a fit with a max_cvar for each."
            )
        return number(self.level, "level", least=0, below=1)

    def _fit_least_cvar(self, market: _Market) -> None:
        target = self.min_return
        target = -np.inf if target is None else number(target, "min_return")
        try:
            self._keep(market.least_cvar(target, self._level()))
        except InfeasibleError:
            # If the mandate alone is infeasible, this raises and names its conflict.
            highest = highest_mean(market.least_cvar)
            raise ValueError(
                f"min_return={target:g} is infeasible: the highest attainable mean return "
                f"is {rounded(highest, up=False)}."
            ) from None
        self.cvar_ = float(self.solution_.objective)

    def _fit_best_mean(self, market: _Market) -> None:
        limits, levels = floats(self.max_cvar, "max_cvar"), floats(self.level, "level")
        require(limits, np.isfinite, "max_cvar", "finite")
        if limits.shape != levels.shape or limits.ndim > 1 or limits.size == 0:
            raise ValueError(
                f"max_cvar needs one limit for each level, got {limits} and {levels}."
            )
        try:
            self._keep(market.best_mean(limits, levels))
        except InfeasibleError:
            ends = {level: lowest_cvar(market.least_cvar, level) for level in levels.flat}
            lowest = ", and ".join(
                f"{rounded(end, up=True)} at level {level:g}" for level, end in ends.items()
            )
            each = ", each on its own" if levels.size > 1 else ""
            raise ValueError(
                f"max_cvar={limits.tolist()} is infeasible: the least attainable CVaR is "
                f"{lowest}{each}."
            ) from None
        self.cvar_ = self.solution_.constraints["cvar"] + limits
