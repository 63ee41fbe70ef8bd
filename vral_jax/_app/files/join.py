"""The periods that all the assets share, and each asset's return over them."""

import numpy as np

from .assets import Series
from .dates import DAY, KNOWN, typical_step
from .grid import CELL_BYTES, check_size
from .options import InputError, Notes, Options, counted, listed, quoted
from .screening import screen

_WEEK, _MONTH, _LONGEST_HOLIDAY = 7 * DAY, 28 * DAY, 14 * DAY


def join(assets: list[Series], options: Options, notes: Notes) -> tuple[np.ndarray, ...]:
    """The returns, compounded to the common dates, and when each ends."""
    stamps = _stamps(assets)
    _describe_gaps(assets, stamps, notes)
    stamps = list(map(_drop_closed, assets, stamps))
    step = max(map(typical_step, stamps))
    ends, rows = _common_dates(stamps, step)
    if len(ends) < 2:
        raise InputError(f"the assets share {counted(len(ends), 'date')}.")
    is_priced = np.array([series.kind == "prices" for series in assets])
    is_compounded = np.any(np.diff(rows)[~is_priced] > 1, axis=0)
    # A return that spans a long gap would count as one period. One missing month is let
    # through between prices, but not where it leaves another asset's return a month short.
    most = _LONGEST_HOLIDAY if step < _WEEK else step * np.where(is_compounded, 1.6, 3.5)
    is_odd = (np.diff(ends) > most) & (is_compounded | is_priced.any())
    # Nor is a day a month, where a monthly history goes on in days.
    is_short = np.diff(ends) < step / 4 * (step >= _WEEK)
    is_odd |= is_short & (is_short.sum() > 3)
    if is_priced.any() or is_compounded.any():
        ends = ends[1:]
    else:
        # On one calendar the first return counts too, though no date shows its start.
        rows, is_odd = np.insert(rows, 0, rows[:, 0] - 1, 1), np.append(False, is_odd)
    returns = np.array(list(map(Series.returns, assets, rows))).T
    if is_odd.any():
        notes.append(f"dropped: {counted(is_odd.sum(), 'period')} of unusual length")
    returns[is_odd] = np.nan
    for series, own in zip(assets, rows, strict=True):
        if series.name not in options.as_is:
            notes += screen(series, own, returns, options)
    if not (known := ~np.isnan(returns).any(axis=1)).any():
        raise InputError("no period has a return for every asset.")
    return returns[known], ends[known].astype(np.int64).view("M8[s]")


def _stamps(assets: list[Series]) -> list[np.ndarray]:
    """Daily closes belong together, whatever time each source stamps them with."""
    is_daily = all(np.all(np.diff(s.timeline.days[s.rows]) > 0) for s in assets)
    (first, one), *others = {series.source: series.timeline for series in assets}.items()
    for source, other in others:
        files, ask = f"{first} and {source} cannot be joined", "Give --timezone"
        if one.kind != other.kind or one.kind not in KNOWN:
            raise InputError(f"{files}: one has {one.kind}, and the other {other.kind}.")
        if not is_daily and (zones := one.unknown_zones ^ other.unknown_zones):
            odd = listed(map(quoted, sorted(filter(None, zones))))
            cause = f"the zone {odd} is in doubt" if odd else "only one has a zone"
            raise InputError(f"{files}: {cause}. {ask}, such as Asia/Tokyo.")
        is_early = is_daily and (one.may_be_early or other.may_be_early)
        if is_early and not np.isin(one.instants, other.instants).any():
            cause = "a time in UTC may be the next day's midnight where the market is"
            raise InputError(f"{files}: {cause}. {ask}, such as Asia/Tokyo or UTC.")
    if one.kind not in KNOWN:
        ranks = np.unique(one.instants, return_inverse=True)[1]
        return [ranks[s.rows] * float(DAY) for s in assets]
    return [(s.timeline.days if is_daily else s.timeline.instants)[s.rows] for s in assets]


def _describe_gaps(assets: list[Series], stamps: list[np.ndarray], notes: Notes) -> None:
    """Note who lacks dates that others have. Filling a gap would invent a calm day."""
    known = [t[~np.isnan(s.values)] for s, t in zip(assets, stamps, strict=True)]
    dates, counts = np.unique(np.concatenate(known), return_counts=True)
    check_size(CELL_BYTES * len(dates) * len(assets), "the table of all dates and assets")
    if empty := len(np.unique(np.concatenate(stamps))) - len(dates):
        notes.append(f"dropped: {counted(empty, 'row')} with no values")
    lacks = sorted((len(known[k]) - len(dates), s.name) for k, s in enumerate(assets))
    if blamed := listed(f"{quoted(name)} lacks {-n:,}" for n, name in lacks if n):
        complete = f"{np.sum(counts == len(assets)):,} of {len(dates):,} dates are complete"
        notes.append(f"joined: {complete}: {blamed} (use --exclude to keep more)")


def _drop_closed(series: Series, stamps: np.ndarray) -> np.ndarray:
    """Drop the gaps that the next value spans, and give the remaining stamps.

    A missing return is unknown, unless its asset is quoted less often than the table has
    rows: every month among days, or never at weekends.
    """
    known, is_weekend = ~np.isnan(series.values), ~np.is_busday(_days(stamps))
    is_slower = typical_step(stamps[known]) > 2.5 * typical_step(stamps)
    is_shut = is_weekend.sum() > 3 and not known[is_weekend].any()
    if not (series.kind == "prices" or is_slower or is_shut):
        known[known.argmax() : len(known) - known[::-1].argmax()] = True
    series.rows = series.rows[known]
    return stamps[known]


def _common_dates(stamps: list[np.ndarray], step: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of the slowest asset's dates that all have, and each asset's rows on them."""
    firsts = [k for k, t in enumerate(stamps) if all(_days(t) == _days(t).astype("M8[M]"))]
    # Dates that are all the first of a month stand for that month, quarter or year.
    for k in firsts if step >= _MONTH and len(firsts) < len(stamps) else []:
        unit = f"M8[{max(round(typical_step(stamps[k]) / (30.4 * DAY)), 1)}M]"
        stamps[k] = (_days(stamps[k]).astype(unit) + 1).astype("M8[s]").astype(float) - DAY
    ends, rows = max(stamps, key=typical_step), []
    # A week or a month may end on a day when another asset's market is shut.
    slack, shared = min(step // _WEEK * 2, 5) * DAY, np.ones(len(ends), bool)
    for own in stamps:
        # An asset that is as slow gives its nearest date, and a faster one its latest.
        borders = (own[1:] + own[:-1]) / 2 if typical_step(own) > step / 2 else own[1:]
        rows.append(found := np.searchsorted(borders, ends, "right"))
        shared &= abs(own[found] - ends) <= slack
    rows = np.array(rows)[:, shared]
    is_later = np.all(np.diff(rows, prepend=-1) > 0, axis=0)
    return ends[shared][is_later], rows[:, is_later]


def _days(stamps: np.ndarray) -> np.ndarray:
    return (stamps // DAY).astype(int).view("M8[D]")
