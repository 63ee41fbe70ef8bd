"""The figures of a portfolio, as `--json` prints them. Rates are fractions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# One point of the limit.
POINT = 0.01
_TRADING_DAYS, _CALENDAR_DAYS, _DAYS_IN_YEAR = 252, 365, 365.25


class Stretch(NamedTuple):
    """Consecutive rows of returns."""

    returns: Float[np.ndarray, "rows assets"]
    dates: list[str] | None
    per_year: float | None

    def take(self, rows: slice) -> "Stretch":
        return Stretch(self.returns[rows], self.dates and self.dates[rows], self.per_year)


@dataclass
class Figures:
    mean_return: float | None = None
    cvar: float | None = None
    var: float | None = None
    volatility: float | None = None
    yearly_mean_return: float | None = None
    yearly_volatility: float | None = None


@dataclass
class Record(Figures):
    """How the weights did over a stretch. Without weights it has no figures."""

    rows: int = 0
    first_date: str | None = None
    last_date: str | None = None
    equal_weights: Figures | None = None


@dataclass
class Limit:
    max_cvar: float
    binds: bool
    multiplier: float  # the mean return's slope in the limit
    gain: float | None  # in mean return, from a limit that is one point higher
    yearly_gain: float | None


class Answer(NamedTuple):
    status: str
    weights: dict[str, float] | None
    fitted: Record
    level: float
    periods_per_year: float | None
    limit: Limit | None
    holdout: Record | None


def record(
    stretch: Stretch, weights: Float[np.ndarray, " assets"] | None, level: float
) -> Record:
    returns, dates, per_year = stretch
    own = Figures() if weights is None else figures(returns @ weights, level, per_year)
    return Record(
        **vars(own),
        rows=len(returns),
        first_date=dates[0] if dates else None,
        last_date=dates[-1] if dates else None,
        equal_weights=figures(returns.mean(axis=1), level, per_year),
    )


def figures(
    returns: Float[np.ndarray, " rows"], level: float, per_year: float | None
) -> Figures:
    var = float(np.quantile(-returns, level, method="inverted_cdf"))
    cvar = var + float(np.maximum(-returns - var, 0).mean()) / (1 - level)
    mean, volatility = (
        float(returns.mean()),
        float(returns.std(ddof=min(len(returns) - 1, 1))),
    )
    if per_year is None:
        return Figures(mean, cvar, var, volatility)
    yearly = mean * per_year, volatility * math.sqrt(per_year)
    return Figures(mean, cvar, var, volatility, *yearly)


def periods_per_year(dates: np.ndarray) -> float | None:
    """By custom for daily rows, and else by the typical step between the dates."""
    days, rows_per_day = np.unique(dates.astype("M8[D]"), return_counts=True)
    steps = np.diff(days).astype(float)
    if len(steps) == 0:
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


def written_dates(dates: np.ndarray, has_years: bool) -> list[str]:
    """In ISO 8601, without a time of day if all are midnight."""
    days = dates.astype("M8[D]")
    texts = np.datetime_as_string(days if np.all(days == dates) else dates).tolist()
    return texts if has_years else [f"-{text[4:]}" for text in texts]
