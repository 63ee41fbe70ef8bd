"""Weights written as trades from the present holdings, so that |·| becomes linear.

An asset's weight is cut at 0 and at its previous value into three intervals, and the move
within each is a variable. Costs, turnover and gross exposure are linear in the moves, and
"no trade" is a bound, which the solver reaches exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._problem.problem import Mean
from .._problem.sets import Simplex

PerAsset = Float[np.ndarray, " assets"]
Moves = Float[Array | np.ndarray, "3 assets"]


class Trades(NamedTuple):
    """The holdings to trade from, the cost of a unit traded, and limits on both."""

    previous: PerAsset
    costs: PerAsset | float = 0.0
    max_turnover: float | None = None
    max_gross: float | None = None

    def cost(self, weights: PerAsset) -> float:
        """Σ costs × |weights − previous|."""
        return float(np.sum(self.costs * abs(weights - self.previous)))

    def moves(self, weights: PerAsset | float) -> Float[np.ndarray, "3 assets"]:
        """The shortest that lead to `weights`."""
        edges = self._edges()
        ends, starts = (np.clip(w, edges[:-1], edges[1:]) for w in (weights, self.previous))
        return ends - starts

    def weights(self, moves: Moves) -> Any:
        return self.previous + moves.sum(axis=0)

    def domain(self, lower: PerAsset | float, upper: PerAsset | float) -> Simplex:
        """The moves to weights that total 1, within bounds that allow it."""
        # Bounds that total 1 may seem to miss it once the previous weights are taken off.
        least, most = self.moves(lower), self.moves(upper)
        return Simplex(
            np.clip(1 - self.previous.sum(), least.sum(), most.sum()), least, most
        )

    def charge(self) -> Callable[[Moves], Any]:
        """The `cost` as a linear function of the moves."""
        rates = self.costs * self._sides(self.previous)
        return lambda moves: (rates * moves).sum()

    def rules(self) -> dict[str, Mean]:
        """The limits on Σ |weights − previous| and on Σ |weights|."""
        rules = {}
        if self.max_turnover is not None:
            rules["turnover"] = self._distance(self.previous, self.max_turnover)
        if self.max_gross is not None:
            rules["gross"] = self._distance(np.zeros_like(self.previous), self.max_gross)
        return rules

    def _edges(self) -> Float[np.ndarray, "4 assets"]:
        return np.sort(np.broadcast_arrays(-np.inf, 0.0, self.previous, np.inf), axis=0)

    def _sides(self, origin: PerAsset) -> Float[np.ndarray, "3 assets"]:
        """The slope of |weights − origin| in each interval."""
        return np.where(self._edges()[:-1] >= origin, 1.0, -1.0)

    def _distance(self, origin: PerAsset, limit: float) -> Mean:
        sides, now = self._sides(origin), abs(self.previous - origin)
        return Mean(lambda moves, *_: (now + (sides * moves).sum(axis=0)).sum(), limit)
