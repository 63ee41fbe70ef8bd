"""Made-up markets, and the files that hold them."""

from datetime import datetime

import numpy as np
import pandas as pd


def walk(rows=30, assets=2, seed=0, start=100.0):
    moves = np.random.default_rng(seed).normal(0, 0.015, (rows, assets))
    return (start * np.exp(moves.cumsum(axis=0))).round(2)


def market(rows=400, assets=4, seed=0, step="B"):
    days = pd.date_range("2021-01-04", periods=rows, freq=step, name="Date")
    moves = np.random.default_rng(seed).normal(0.0003, 0.01, (rows, assets))
    return pd.DataFrame(80 * np.exp(moves.cumsum(axis=0)), days, list("ABCDEF"[:assets]))


def changes(prices):
    return (prices / prices.shift() - 1)[1:]


def simple_returns(prices):
    return prices[1:] / prices[:-1] - 1


def weekdays(count, first="2024-01-15"):
    days = np.busday_offset(first, np.arange(count), "forward")
    return days.astype("M8[s]").tolist()


def months(count, first=2019):
    return [datetime(first + k // 12, k % 12 + 1, 1) for k in range(count)]


def bars(rows=40, seed=0, start=50.0, night=0.003):
    """One asset's quotes by their initials. `night` is the size of a move while shut."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, [night, 0.012], (rows, 2))
    opens, closes = (start * np.exp(steps.cumsum().reshape(rows, 2))).round(2).T
    above, below = 1 + abs(rng.normal(0, 0.005, (2, rows)))
    return {
        "o": opens,
        "h": (np.maximum(opens, closes) * above).round(2),
        "l": (np.minimum(opens, closes) / below).round(2),
        "c": closes,
        "v": rng.lognormal(11, 0.7, rows).astype(int),
    }


def csv_of(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows, ""]).lstrip("\n")
