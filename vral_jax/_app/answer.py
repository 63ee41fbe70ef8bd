"""The figures of a portfolio, as `--json` prints them. Rates are fractions."""

import math
from typing import Any

import numpy as np

from .files import Returns

Record = dict[str, Any]  # a JSON object

_TRADING_DAYS, _CALENDAR_DAYS, _DAYS_IN_YEAR = 252, 365, 365.25


def record(data: Returns, rows: slice, weights: np.ndarray | None, level: float) -> Record:
    """How the weights did in those rows, beside equal ones. Without weights, only those."""
    returns, per_year = data.values[rows], periods_per_year(data.dates)
    first = last = None
    if data.dates is not None:
        # In ISO 8601, without a time of day if all are midnight.
        unit = "D" if np.all(data.dates.astype("M8[D]") == data.dates) else "s"
        texts = np.datetime_as_string(data.dates[rows][[0, -1]], unit).tolist()
        first, last = (text if data.has_years else f"-{text[4:]}" for text in texts)
    equal = figures(returns.mean(axis=1), level, per_year)
    own = {} if weights is None else figures(returns @ weights, level, per_year)
    span = {"rows": len(returns), "first_date": first, "last_date": last}
    return dict.fromkeys(equal) | own | span | {"equal_weights": equal}


def figures(returns: np.ndarray, level: float, per_year: float | None) -> Record:
    var = float(np.quantile(-returns, level, method="inverted_cdf"))
    mean, volatility = float(returns.mean()), float(returns.std(ddof=len(returns) > 1))
    return {
        "mean_return": mean,
        "cvar": var + float(np.maximum(-returns - var, 0).mean()) / (1 - level),
        "var": var,
        "volatility": volatility,
        "yearly_mean_return": per_year and mean * per_year,
        "yearly_volatility": per_year and volatility * math.sqrt(per_year),
    }


def periods_per_year(dates: np.ndarray | None) -> float | None:
    """By custom for daily rows, and else by the typical step between the dates."""
    days, rows_per_day = np.unique(np.array(dates, "M8[D]"), return_counts=True)
    if len(steps := np.diff(days).astype(float)) == 0:
        return None
    if np.median(steps) > 1:
        # A stretch that is missing from the file says nothing about its frequency.
        rate = _DAYS_IN_YEAR / steps[steps < 3 * np.median(steps)].mean()
        rate = round(rate) or rate
    else:
        # A market that shuts at weekends has a longer step in every five.
        is_always_open = len(steps) >= 5 and np.mean(steps > 1) < 1 / 10
        rate = _CALENDAR_DAYS if is_always_open else _TRADING_DAYS
    return float(rate * np.median(rows_per_day))
