"""Tell one asset's open, high, low, close and return apart by their values alone."""

from itertools import permutations

import numpy as np

from .options import InputError, listed, quoted
from .words import PRICES

# A pattern over fewer rows than this may be chance.
MIN_ROWS = 10
# Prices typically move by less than this from row to row; volumes and returns by more.
TYPICAL_MOVE = 0.25
# Real quotes have slips, so a rule need only hold on this share of the rows.
_MOSTLY = 0.97


def typical_move(prices: np.ndarray) -> float:
    moves = abs(np.diff(np.log(prices[prices > 0][-1000:])))
    return float(np.median(moves)) if len(moves) else 0.0


def as_returns(given: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, float]:
    """`given` as fractions, and its distance from the prices' moves: below 1 it follows."""
    with np.errstate(all="ignore"):
        moves = prices[1:] / prices[:-1] - 1
        if not (known := np.isfinite(moves + given[1:]) & (moves != 0)).any():
            return given, np.inf
        # The last is a log return, which differs little and so must fit twice as well.
        readings = np.array([given, given / 100, np.expm1(given)])
        errors = np.quantile(abs(readings[:, 1:] - moves)[:, known], 0.5, 1, method="lower")
    best = np.argmin(errors * [1, 1, 2])
    return readings[best], 2 * errors[best] / np.median(abs(moves[known]))


def find_fields(labels: list[str], table: np.ndarray, hints: list[str]) -> dict[int, str]:
    """If the rows of `table` are fields of one asset, those that give its returns."""
    positive = np.flatnonzero((table > 0).sum(1) > _MOSTLY * np.isfinite(table).sum(1))
    slow = [int(i) for i in positive if typical_move(table[i]) < TYPICAL_MOVE]
    prices = [i for i in slow if hints[i] not in ("other", "return")]
    others = [i for i in range(len(table)) if i not in prices]
    table = table[:, np.all(np.isfinite(table[prices]) & (table[prices] > 0), axis=0)]
    if not prices or table.shape[1] < MIN_ROWS:
        return {}
    fits = sorted((as_returns(table[i], table[p])[1], p, i) for p in prices for i in others)
    changes = {p: i for distance, p, i in fits[:1] if distance < 1}
    if len(prices) == 1:
        given = [i for i in changes.values() if not hints[i]]
        volumes = [i for i in others if np.all((table[i] % 1 == 0) & (table[i] >= 0))]
        is_known = others and all(hints[i] or i in given + volumes for i in others)
        return {prices[0]: "price"} | dict.fromkeys(given, "return") if is_known else {}
    if not (bar := _find_bar(table, prices)):
        return {}
    high, low, *inside = bar
    closes = [i for i in prices if hints[i] in (PRICES if i in inside else ["close"])]
    inside = [i for i in inside if hints[i] != "range"] or inside
    closes = closes or [i for i in inside if i in changes] or _before_open(table, inside)
    # Failing all else, nearly everybody writes open, high, low, close.
    closes = closes or (inside[1:2] if inside[:2] == [high - 1, high + 2] else [])
    if not closes or _find_bar(table, [i for i in prices if i not in bar]):
        doubt = f"{listed(quoted(labels[i]) for i in sorted(bar))} are one asset's quotes"
        raise InputError(f"{doubt}, with no sure close. Name the closes with --columns.")
    # An adjusted close keeps its ratio to the close from one dividend to the next.
    for i in sorted(set(prices) - {high, low}):
        ratio = table[i] / table[closes[0]]
        is_steady = not hints[i] and typical_move(ratio) < typical_move(table[low]) / 20
        if is_steady and max(1.001 * ratio[0], 0.5) < ratio[-1] <= 1:
            return {closes[0]: "close", i: "adjusted"}
    return {closes[0]: "close"}


def _find_bar(table: np.ndarray, prices: list[int]) -> list[int]:
    """A high, a low, and the columns that stay between them."""
    pairs, bars = permutations(prices, 2), []
    above = {(i, j) for i, j in pairs if np.mean(table[i] >= table[j]) > _MOSTLY}
    for high, low in above - {pair[::-1] for pair in above}:
        if not (inside := [i for i in prices if {(high, i), (i, low)} <= above]):
            continue
        top, bottom, *middle = np.log(table[[high, low, *inside]])
        gaps = top - np.max(middle, 0), np.min(middle, 0) - bottom, middle[0] - middle[-1]
        size, move = np.var(gaps, axis=1).sum(), np.diff(middle[0]).var()
        # Assets drift apart. The gaps in a bar start afresh in every row, so their steps
        # vary twice as much as they do, and they are about as large as a move.
        least = 1 if inside[1:] else 1.1 + MIN_ROWS / len(top)
        is_afresh = np.diff(gaps).var(axis=1).sum() > least * size
        is_to_scale = move / 100 < size and np.median(top - bottom) ** 2 < 50 * move
        if is_afresh and is_to_scale and np.diff(top) @ np.diff(bottom) > 0:
            bars.append((-len(inside), np.median(top - bottom), [high, low, *inside]))
    return min(bars)[2] if bars else []


def _before_open(table: np.ndarray, inside: list[int]) -> list[int]:
    """The close is the price that the next open is nearest to."""
    if np.all(table[inside] == table[inside[0]]):
        return inside
    pairs = permutations(inside, 2)
    nights = {(i, j): abs(table[i, 1:] - table[j, :-1]).mean() for i, j in pairs}
    start, close = min(nights, key=nights.__getitem__)
    # By chance, the two ways round differ by about one over the root of the rows.
    margin = 1 - 1.5 / np.sqrt(table.shape[1])
    return [close] if nights[start, close] < margin * nights[close, start] else []
