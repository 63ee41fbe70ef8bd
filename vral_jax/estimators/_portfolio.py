"""`CVaRPortfolio`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import clone
from sklearn.utils import Bunch

from .._models.frontier import frontier, highest_mean, lowest_cvar, rounded
from .._models.mandate import Mandate
from .._models.padding import padded
from .._models.portfolio import best_mean, best_mean_or_least_cvar, least_cvar
from .._numbers import check_count, require
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._solution import Solution
from ._base import InfeasibleError, SolvedEstimator, UnboundedError
from ._inputs import Columns, PerColumn, PerRow, floats, number, row_shares
from ._mandate import group_rules, trading, weight_bounds
from ._prices import Returns, refuse_prices

PerLevel = Float[np.ndarray, "*levels"]

# A few new rows can all be large gains, so `predict` looks for prices only in this many.
_ROWS_TO_JUDGE = 20


class _Market(NamedTuple):
    """The scenarios and the mandate, ready for any limit and level."""

    returns: Returns
    shares: PerRow
    means: PerColumn  # with any expected returns in their place
    mandate: Mandate
    solver: VRAL
    accepted: Callable[[Solution], Solution]

    def solve(self, model: Callable[..., Problem], limit: Any, level: Any) -> Solution:
        data = padded(self.returns, self.shares)
        return self.accepted(self.mandate.solve(model, data, limit, level, self.solver))

    def least_cvar(self, min_return: float, level: float) -> Solution:
        return self.solve(least_cvar, min_return, level)

    def highest_mean(self) -> float:
        shifted = self.returns + (self.means - self.shares @ self.returns)
        return highest_mean(self._replace(returns=shifted).least_cvar)

    def cvar(self, weights: PerColumn, levels: PerLevel) -> PerLevel:
        """Before costs."""
        outcomes = self.returns @ weights
        order, tails = np.argsort(outcomes), 1 - levels[..., None]
        reached = np.minimum(np.cumsum(self.shares[order]), tails)
        return -(np.diff(reached, prepend=0) / tails) @ outcomes[order]


@dataclass(eq=False, repr=False)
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
            The columns are labels or a boolean mask. Either limit may be `None`.
        max_gross: the limit on Σ |weights|, such as 1.6 for 130/30. An array or a dict
            limits each asset's own |weight| instead.
        costs: the cost of trading a unit of each asset, in the units of X, given like a
            bound. Σ costs × |weights − previous_weights| comes off every scenario's return.
        max_turnover: the limit on Σ |weights − previous_weights|.
        previous_weights: the holdings to trade from, given like a bound. Under `costs` or
            `max_turnover`, an asset that is not traded keeps its weight exactly.
        on_infeasible: if `max_cvar` or `min_return` is out of reach, "raise" a
            `ValueError`, or fall back on the "least_cvar", at the first level.
        tol: the solver's relative tolerance.
        max_iter: the solver's most outer steps.

    Attributes:
        weights_: in the order of the columns. They total 1.
        mean_return_, cvar_: in sample and net of costs, the mean under any
            `expected_returns`. With several limits, `cvar_` has an entry for each.
        cost_: of the trades from `previous_weights`.
        fell_back_: whether the limit was out of reach, and `on_infeasible` took over.
        solution_: the `Solution`, whose multipliers price each limit.
        n_iter_: its outer steps.
    """

    max_cvar: Any = None
    _: KW_ONLY
    level: Any = 0.95
    min_return: float | None = None
    min_weight: Any = 0.0
    max_weight: Any = None
    group_limits: Any = None
    max_gross: Any = None
    costs: Any = None
    max_turnover: float | None = None
    previous_weights: Any = None
    on_infeasible: str = "raise"
    tol: float = 1e-5
    max_iter: int = 60

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        expected_returns: Any = None,
    ) -> Self:
        """Fit to returns. `sample_weight` gives the scenarios' odds, and `y` is unused.

        `expected_returns`, given like a bound, replace the scenarios' means in the mean
        return. Assets that a dict omits keep theirs, and CVaR stays that of the scenarios.
        """
        if self.on_infeasible not in ("raise", "least_cvar"):
            raise ValueError(
                'on_infeasible must be "raise" or "least_cvar", '
                f"got {self.on_infeasible!r}."
            )
        if self.max_cvar is not None and self.min_return is not None:
            raise ValueError(
                "Give max_cvar for the best mean, or min_return for the least CVaR, "
                "but not both."
            )
        with self._fitting():
            market = self._market(X, sample_weight, expected_returns)
            find = self._least_cvar if self.max_cvar is None else self._best_mean
            solution, self.fell_back_ = find(market)
            self._keep(solution)
            self.weights_, trades = solution.x.copy(), market.mandate.trades
            self.cost_ = 0.0 if trades is None else trades.cost(self.weights_)
            self.mean_return_ = float(market.means @ self.weights_) - self.cost_
            self.cvar_ = (
                market.cvar(self.weights_, floats(self.level, "level")) + self.cost_
            )
        return self

    def predict(self, X: Any) -> PerRow:
        """The portfolio's return in each row, before costs."""
        returns = self._rows(X)
        if len(returns) >= _ROWS_TO_JUDGE:
            refuse_prices(returns, Columns(X, returns.shape[1]))
        return returns @ self.weights_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The Sharpe ratio per period: the mean return over its standard deviation."""
        returns = self.predict(X)
        shares = row_shares(sample_weight, len(returns))
        mean = shares @ returns
        with np.errstate(divide="ignore"):
            return float(mean and mean / np.sqrt(shares @ (returns - mean) ** 2))

    def frontier(
        self,
        X: Any,
        points: int = 20,
        *,
        sample_weight: Any = None,
        expected_returns: Any = None,
    ) -> Bunch:
        """The efficient frontier, from the least CVaR to the highest mean return.

        It keeps the bounds, the costs and all limits but `max_cvar` and `min_return`, and
        neither needs nor changes a fit.

        Returns:
            `cvar`, `mean_return` and `weights`, with an entry or a row for each point.
        """
        check_count(points, "points")
        model: Any = clone(self)
        with model._fitting():
            market = model._market(X, sample_weight, expected_returns)
            level = self._level()
            try:
                found = frontier(
                    market.least_cvar,
                    market.means,
                    level,
                    points,
                    self.tol,
                    trades=market.mandate.trades,
                    highest=market.highest_mean(),
                )
            except UnboundedError:
                raise ValueError(
                    "The frontier has no end, since positions can grow without limit. "
                    "Give a finite min_weight or max_weight, or a max_gross."
                ) from None
        cvar, mean_return, weights = map(np.array, zip(*found, strict=True))
        return Bunch(cvar=cvar, mean_return=mean_return, weights=weights)

    def _market(self, X: Any, sample_weight: Any, expected_returns: Any) -> _Market:
        returns = self._features(X, reset=True)
        columns = Columns(X, returns.shape[1])
        refuse_prices(returns, columns)
        shares = row_shares(sample_weight, len(returns))
        means = columns.finite_values(
            expected_returns, "expected_returns", shares @ returns
        )
        mandate = Mandate(
            *weight_bounds(columns, self.min_weight, self.max_weight, self.max_gross),
            group_rules(columns, self.group_limits),
            trading(
                columns,
                self.previous_weights,
                self.costs,
                self.max_turnover,
                self.max_gross,
            ),
            None if expected_returns is None else means,
        )
        return _Market(returns, shares, means, mandate, self._solver(), self._accepted)

    def _level(self) -> float:
        if np.ndim(self.level) > 0:
            raise ValueError(
                "The least CVaR and the frontier take one level. "
                "Several levels are for a fit with a max_cvar for each."
            )
        return number(self.level, "level", least=0, below=1)

    def _least_cvar(self, market: _Market) -> tuple[Solution, bool]:
        """The solution, and whether it is the fallback."""
        target = self.min_return
        target = -np.inf if target is None else number(target, "min_return")
        try:
            return market.least_cvar(target, self._level()), False
        except InfeasibleError:
            pass
        # If the mandate alone is infeasible, either solve raises and names its conflict.
        if self.on_infeasible == "least_cvar":
            return market.least_cvar(-np.inf, self._level()), True
        raise ValueError(
            f"min_return={target:g} is infeasible: the highest attainable mean return is "
            f"{rounded(market.highest_mean(), up=False)}."
        )

    def _best_mean(self, market: _Market) -> tuple[Solution, bool]:
        """The solution, and whether it is the fallback."""
        limits, levels = floats(self.max_cvar, "max_cvar"), floats(self.level, "level")
        require(limits, np.isfinite, "max_cvar", "finite")
        if limits.shape != levels.shape or limits.ndim > 1 or limits.size == 0:
            raise ValueError(
                f"max_cvar needs one limit for each level, got {limits} and {levels}."
            )
        may_fall_back = self.on_infeasible == "least_cvar"
        model = best_mean_or_least_cvar if may_fall_back else best_mean
        try:
            return market.solve(model, limits, levels), False
        except InfeasibleError:
            pass
        if may_fall_back:
            return market.solve(model, np.full_like(limits, np.inf), levels), True
        ends = {level: lowest_cvar(market.least_cvar, level) for level in levels.flat}
        lowest = ", and ".join(
            f"{rounded(float(end), up=True)} at level {level:g}"
            for level, end in ends.items()
        )
        each = ", each on its own" if levels.size > 1 else ""
        raise ValueError(
            f"max_cvar={limits.tolist()} is infeasible: the least attainable CVaR is "
            f'{lowest}{each}. To fall back on it, pass on_infeasible="least_cvar".'
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Fits of earlier releases had neither costs nor a fallback.
        earlier = {"cost_": 0.0, "fell_back_": False} if "weights_" in state else {}
        super().__setstate__(earlier | state)
