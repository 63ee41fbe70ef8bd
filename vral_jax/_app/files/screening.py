"""Find numbers that no market gave: prices that stand still, and splits."""

from collections.abc import Iterator

import numpy as np

from .assets import Series
from .options import InputError, Notes, Options, quoted
from .words import names

_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_LOG_RATIOS = np.log([2 / 3, *(1 / _SPLITS), *_SPLITS])
# A move is compared with the typical one among this many rows on either side.
_NEARBY = 30


def screen(series: Series, rows: np.ndarray, joined: np.ndarray, options: Options) -> Notes:
    """Stop at the first such number, or blank a split's period in `joined` if asked to."""
    used, name, notes = np.arange(rows[0], rows[-1] + 1), quoted(series.name), []
    moves, keep = series.returns(used), f"or take it as real with --as-is {name}"
    if (k := _stale_from(series, moves)) is not None:
        cause = f"{series.cite(used[k + 1])} and later rows stand still, as if safe"
        raise InputError(f"{cause}. Leave it out with --exclude {name}, {keep}.")
    for k in [] if series.column.field in ("adjusted", "return") else _splits(moves):
        market = joined[np.searchsorted(rows, used[k + 1]) - 1]
        # Two classes of one share split together, but most of a market does not.
        is_crash = -0.6 < moves[k] < 0 and sum(market < -0.1) > max(2, len(market) / 2)
        if not is_crash and not np.isnan(market).any():
            cause = f"{series.cite(used[k + 1])} is a move of {moves[k]:+.1%}, like a split"
            if not options.skip_splits:
                raise InputError(f"{cause}. Drop that period with --skip-splits, {keep}.")
            notes.append(f"dropped: {cause}")
            market[:] = np.nan
    return notes


def _stale_from(series: Series, moves: np.ndarray) -> int | None:
    """Where a risky asset starts to stand still for longer than chance allows."""
    level = series.values[-1] if series.kind == "prices" else 0
    past = np.nan_to_num(series.returns(np.arange(len(series.rows))))
    # Cash rests at a round price, or creeps up at a rate that may be zero for years.
    is_calm = past.min() > -1e-3 and past.max() < 0.02 and (past.any() or level % 1 == 0)
    if is_calm or level == 1 or names("cash", series.name):
        return None
    edges = np.flatnonzero(np.diff(is_flat := moves == 0, prepend=False, append=False))
    starts, runs = edges[::2], edges[1::2] - edges[::2]
    chance = (is_flat.sum() - runs + 1) / (len(moves) - runs + 2)
    # A halt in trading matters little in a long history, unless it lasts to the end.
    matters = runs >= np.where(starts + runs == len(moves), 5, max(10, len(moves) / 10))
    is_mostly_flat = len(moves) >= 10 and is_flat.mean() > 0.75
    return next(iter(starts[matters & (chance**runs < 1e-7) | is_mostly_flat]), None)


def _splits(moves: np.ndarray) -> Iterator[int]:
    """The moves that are a split's ratio, give or take an ordinary move, or are absurd."""
    logs = np.log1p(moves)
    for k in np.flatnonzero((abs(logs) > 0.35) & np.isfinite(logs)).tolist():
        typical = np.nanmedian(abs(logs[max(k - _NEARBY, 0) : k + _NEARBY]))
        size, miss = abs(logs[k]), abs(logs[k] - _LOG_RATIOS).min()
        # Volatile shares do halve in a day, and calm ones lose a third.
        is_close = miss < 0.03 and size > (12 if size > 0.6 else 40) * typical
        is_sudden = (miss < 5 * typical or size > 2) and size > max(40 * typical, 0.6)
        # A collapse takes more than one day.
        is_alone = np.sum(logs[max(k - 1, 0) : k + 2] * np.sign(logs[k]) > 0.15) == 1
        if size > 6 or (typical and is_alone and (is_close or is_sudden)):
            yield k
