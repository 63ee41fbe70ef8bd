"""Telling prices from the returns that a portfolio needs, whatever their units."""

import numpy as np
from jaxtyping import Float

from ._inputs import Columns

Returns = Float[np.ndarray, "rows assets"]

# A price may be negative in this share of the rows, as oil's has been.
_STRAYS = 0.01
# No asset typically gains this much without ever losing.
_LARGE_GAIN = 0.5


def refuse_prices(returns: Returns, columns: Columns) -> None:
    """A price never loses, dwarfs the columns that do, and is large or a random walk."""
    floor, level = np.quantile(returns, [_STRAYS, 0.5], axis=0, method="lower")
    is_above = (floor >= 0) & (level > abs(returns[:, floor < 0]).max(initial=0))
    values, level = returns[:, is_above], level[is_above]
    # Independent rows have a mean squared step of twice their variance.
    steps = np.sum(np.diff(values, axis=0) ** 2, axis=0) / max(len(values) - 1, 1)
    wanders = (steps > 0) & (steps < np.minimum(values.var(axis=0), (level / 2) ** 2))
    for column in np.flatnonzero(is_above)[wanders | (level > _LARGE_GAIN)]:
        raise ValueError(
            f"Column {columns.labels[column]!r} of X looks like prices: it stays positive, "
            f"around {np.median(returns[:, column]):.3g}. CVaRPortfolio takes returns, "
            "such as prices.pct_change().dropna(). If these are returns, subtract one "
            "rate from all of X, and restate max_cvar or min_return to match."
        )
