"""Whether the numbers are prices, returns as fractions or returns in percent."""

import re
from itertools import permutations

import numpy as np

from .assets import Series
from .options import InputError, listed, quoted

KINDS = ("prices", "returns", "percent")

# Returns are negative at least this often; a rarer minus sign is a slip in a price.
_NEGATIVE_SHARE = 0.05
# A typical return is below 0.1 as a fraction, and above 0.3 in percent. Between the two
# lie the yearly returns of shares as fractions, and the daily ones of bonds in percent.
_TYPICAL_FRACTION = 0.1
_TYPICAL_PERCENT = 0.3
# Prices typically move by less than this from row to row; volumes and returns by more.
_TYPICAL_MOVE = 0.25
# Growth factors (1 + return) stay this near to 1.
_NEAR_ONE = 0.2
# A pattern over fewer rows than this may be chance.
_MIN_ROWS = 10
# One asset's open, high, low and close stand among this many columns, and this close.
_QUOTE_COLUMNS = 7
_QUOTE_SPREAD = 1.1

_SAYS_PERCENT = re.compile(r"%\W*$|\bper ?cent", re.IGNORECASE)
_SAYS_LOG = re.compile(r"\blog[ _-]?ret", re.IGNORECASE)
_ASK = "Say which with --values prices, --values returns or --values percent."


def find_kind(assets: list[Series], given: str | None) -> tuple[str, str]:
    """One of `KINDS`, and the reason for it."""
    if _has_percent_signs(assets):
        if given == "prices":
            raise InputError("--values prices does not fit numbers with percent signs.")
        return "percent", "they have percent signs"
    if given:
        return given, "as --values says"
    columns = [np.array([s.values[t] for t in sorted(s.values)]) for s in assets]
    signed = [
        column
        for column in columns
        if np.mean(column < 0) >= _NEGATIVE_SHARE and np.median(abs(column)) > 0
    ]
    if signed and not all(series.is_price for series in assets):
        _refuse_prices_among_returns(assets, columns, signed)
        return _fractions_or_percent(assets, signed)
    for series, column in zip(assets, columns, strict=True):
        _refuse_unlike_prices(series, column)
    _refuse_growth_factors(assets, columns)
    is_small = max(column.max() for column in columns) < _TYPICAL_FRACTION
    if is_small and not assets[0].is_price:
        raise InputError(
            f"{assets[0].path}: the numbers are positive like prices, but all small "
            f"like returns. {_ASK}"
        )
    if not assets[0].is_ordered:
        raise InputError(
            f"{assets[0].path}: the numbers look like prices, but no dates show their "
            "order. Add dates, or pass --values prices if the oldest row comes first."
        )
    return "prices", "they are positive and move little"


def _has_percent_signs(assets: list[Series]) -> bool:
    signed = unsigned = None
    for series in assets:
        for stamp, value in series.values.items():
            if "%" in series.cells[stamp].text:
                signed = signed or series.cite(stamp)
            elif value:
                unsigned = unsigned or series.cite(stamp)
    if signed and unsigned:
        raise InputError(
            f"{unsigned} has no percent sign, but {signed} has one. Write all the "
            "numbers one way, or choose among the columns with --columns."
        )
    return signed is not None


def _refuse_prices_among_returns(
    assets: list[Series], columns: list[np.ndarray], signed: list[np.ndarray]
) -> None:
    # The rate on cash is always positive too, but does not top every risky return.
    largest = max(abs(column).max() for column in signed)
    for series, column in zip(assets, columns, strict=True):
        if np.median(column) > largest:
            raise InputError(
                f"{series.cite(next(iter(series.values)))} looks like a price, but "
                "other columns look like returns. Choose among them with --columns, or "
                "say what they all are with --values."
            )


def _fractions_or_percent(
    assets: list[Series], signed: list[np.ndarray]
) -> tuple[str, str]:
    for series in assets:
        if _SAYS_LOG.search(series.headings):
            raise InputError(
                f"{series.path}: {quoted(series.label)} says log returns, which do "
                "not add up across assets. Convert them, or pass --values to take them "
                "as simple returns."
            )
    typical = max(np.median(abs(column)) for column in signed)
    least = min(column.min() for column in signed)
    says_percent = any(_SAYS_PERCENT.search(series.headings) for series in assets)
    if says_percent and typical >= _TYPICAL_FRACTION:
        return "percent", "the header says so"
    if not says_percent and typical < _TYPICAL_FRACTION and least >= -1:
        return "returns", f"some are negative, and a typical size is {typical:.2g}"
    if typical > _TYPICAL_PERCENT and -100 <= least < -1:
        return "percent", f"as a fraction, {least:g} would lose more than everything"
    series = min(assets, key=lambda s: min(s.values.values()))
    raise InputError(
        f"{series.cite(min(series.values, key=series.values.__getitem__))} may be a "
        "return as a fraction or in percent. Say which: --values returns or "
        "--values percent."
    )


def _refuse_unlike_prices(series: Series, column: np.ndarray) -> None:
    positive = column[column > 0]
    if series.is_price or len(positive) < 2:
        return
    if np.median(abs(np.diff(np.log(positive)))) > _TYPICAL_MOVE:
        raise InputError(
            f"{series.path}: {quoted(series.name)} moves too much for a price, but is "
            f"seldom negative like a return. {_ASK} Or leave it out with --columns."
        )


def _refuse_growth_factors(assets: list[Series], columns: list[np.ndarray]) -> None:
    def is_noise_about_one(column: np.ndarray) -> bool:
        if len(column) < _MIN_ROWS or abs(np.median(column) - 1) > _NEAR_ONE:
            return False
        # A price stays near its last value, so its steps vary less than it does.
        return column[0] != 1 and np.diff(column).std() > column.std()

    if all(map(is_noise_about_one, columns)) and not assets[0].is_price:
        raise InputError(
            f"{assets[0].path}: the numbers scatter about 1, like growth factors. If "
            "they are, subtract 1 from each; if they are prices, pass --values prices."
        )


def refuse_quotes(assets: list[Series], prices: np.ndarray) -> None:
    """Catch one asset's open, high, low and close under headings that are not known."""
    if len(assets) > _QUOTE_COLUMNS or len(prices) < _MIN_ROWS:
        return
    for order in permutations(range(len(assets)), 4):
        low, one, other, high = (prices[:, i] for i in order)
        if np.any(low > np.minimum(one, other)) or np.any(high < np.maximum(one, other)):
            continue
        cross = np.any(one < other) and np.any(one > other)
        is_one_file = len({assets[i].path for i in order}) == 1
        if cross and is_one_file and np.median(high / low) < _QUOTE_SPREAD:
            names = listed(quoted(assets[i].name) for i in sorted(order))
            raise InputError(
                f"{assets[0].path}: {names} look like the open, high, low and close "
                "of one asset. Name the columns to use with --columns."
            )
