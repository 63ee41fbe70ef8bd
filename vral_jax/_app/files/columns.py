"""Which columns of a table hold assets, and what the assets are called."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import accumulate, permutations

import numpy as np

from .options import InputError, Options, listed, quoted
from .quotes import as_returns, find_fields
from .tables import Table
from .words import PRICES, field_of, is_unit, names, split_heading

Numbers = dict[int, np.ndarray]  # by column, as `parse_numbers` gives them
Owners = dict[str, np.ndarray]  # each ticker's rows in order; in a wide table, all under ""

_WANTED = (*PRICES, "return")
# LOW and OPEN are tickers too; a third such heading makes it a table of quotes.
_MIN_FIELDS = 3
# One asset's quotes have no more columns than this, and show in this many rows.
_MAX_FIELDS, _ROWS = 16, 2000
_TICKER = re.compile("(?!VOL)[A-Z]{3}")


@dataclass(eq=False)
class Column:
    position: int
    label: str
    values: np.ndarray
    asset: str  # empty where the headings name no asset
    field: str  # empty where it is not known
    name: str  # of the asset, if the field's word proves to be part of it: "High Yield"
    returns: "Column | None" = None  # given beside a raw price, as simple fractions


def choose_columns(
    table: Table, numbers: Numbers, owners: Owners, options: Options
) -> list[Column]:
    labels = {i: table.label(i) for i in numbers}
    columns = [Column(i, h, numbers[i], *split_heading(h), h) for i, h in labels.items()]
    columns = _two_level(table, columns) if "" in owners else columns
    if asked := [column for column in columns if column.label in options.columns]:
        is_field = len(asked) == 1 and not asked[0].asset and _is_one_asset(columns)
        return asked if is_field else [replace(c, asset=c.name) for c in asked]
    fielded = [column.asset for column in columns if column.asset and column.field]
    if len(set(fielded)) == len(fielded):
        columns = _told_by_values(columns, max(owners.values(), key=len)[-_ROWS:])
    chosen = _best_fields(columns, options, is_long="" not in owners)
    given = {c.asset: c for c in reversed(columns) if c.field == "return"}
    for c in chosen:
        if c.field in ("close", "price") and c.asset in given and not options.values:
            c.returns = _checked(given[c.asset], c, np.concatenate(list(owners.values())))
    return chosen


def _two_level(table: Table, columns: list[Column]) -> list[Column]:
    """Under one heading of fields and one of assets, in either order, if there are such."""
    for upper, lower in permutations(table.headings, 2):
        # A merged cell is saved in the first of its columns only.
        cells = ([row.cell(c.position) for c in columns] for row in (upper, lower))
        labels, assets = (list(accumulate(row, lambda a, b: b or a)) for row in cells)
        rows = zip(columns, labels, assets, strict=True)
        found = [Column(c.position, h, c.values, a, field_of(h), a) for c, h, a in rows]
        corner, priced = lower.cells[0], {c.asset for c in found if c.field in _WANTED}
        if (
            (not corner or names("tickers", corner) or names("dates", corner))
            and priced - {""} == set(assets)
            and (len(priced) > 1 or not is_unit(assets[0]))
            and len({(c.label, c.asset) for c in found}) == len(found)
            and 2 * sum(bool(c.field) for c in found) > len(found)
        ):
            return found
    return columns


def _told_by_values(columns: list[Column], rows: np.ndarray) -> list[Column]:
    """Under headings in any language, or none. Known words are a hint."""
    values = np.array([column.values[rows] for column in columns[:_MAX_FIELDS]])
    hints = ["" if _may_be_a_price(c) else c.field for c in columns]
    fields = find_fields([column.label for column in columns], values, hints)
    if not fields or len(columns) > _MAX_FIELDS:
        return columns
    # Beside a volume alone, the heading of a price names its asset.
    asset = next((columns[i].asset for i in fields if fields[i] == "price"), "")
    told = [h if h in _WANTED else fields.get(i, "other") for i, h in enumerate(hints)]
    return [replace(c, asset=asset, field=f) for c, f in zip(columns, told, strict=True)]


def _may_be_a_price(column: Column) -> bool:
    """Of an asset by that name. A change, which VAR may also head, is at times negative."""
    is_ticker = column.field == "other" and _TICKER.fullmatch(column.label)
    is_named = column.asset and column.field == "price"
    return bool(is_named or is_ticker and not np.any(column.values <= 0))


def _checked(given: Column, price: Column, order: np.ndarray) -> Column | None:
    """A given return knows of splits and dividends. The price shows its unit."""
    fractions, distance = as_returns(given.values[order], price.values[order])
    if distance < 1:
        return replace(given, values=fractions[np.argsort(order)])
    # A running total is no return: its steps vary less than it does.
    known = given.values[order][np.isfinite(given.values[order])]
    if len(known) > 2 and np.diff(known).std() > known.std():
        doubt = f"{quoted(given.label)} does not follow {quoted(price.label)}"
        raise InputError(f"{doubt}. Say which to use: --values prices, returns or percent.")
    return None


def _is_one_asset(columns: list[Column]) -> bool:
    """Whether the headings are those of quotes. Unknown ones are then fields too."""
    fields = [column.field for column in columns if not column.asset]
    are_many = 2 * len(fields) > len(columns) or len(fields) > _MIN_FIELDS
    return are_many and any(field in _WANTED for field in fields)


def _best_fields(columns: list[Column], options: Options, is_long: bool) -> list[Column]:
    """Of an asset's several fields, the nearest to a total return."""
    wanted = ("return", *PRICES) if options.values in ("returns", "percent") else _WANTED
    best = {c.asset: c for field in wanted[::-1] for c in columns[::-1] if c.field == field}
    if "" in best and (is_long or _is_one_asset(columns)):
        if sum(column.label == best[""].label for column in columns) > 1:
            cause = f"several columns are headed {quoted(best[''].label)}"
            raise InputError(f"{cause}. Head each with its asset's name.")
        return [best[""]]
    siblings, chosen = Counter(column.asset for column in columns), []
    for c in columns:
        is_grouped = bool(c.asset) and siblings[c.asset] > 1
        # VAR and "High Dividend" are assets, despite a field's word.
        is_name = not is_grouped if c.asset else _TICKER.fullmatch(c.label)
        if is_grouped and c.field and c.asset in best:
            chosen += [c] if c is best[c.asset] else []
        elif c.field != "other" or is_name:
            chosen.append(replace(c, asset=c.name))
    is_unclear = sum(c.field == "range" and not c.asset for c in columns) >= _MIN_FIELDS
    if is_unclear or not chosen:
        labels = listed(quoted(column.label) for column in columns)
        raise InputError(f"none of {labels} is known as a price. Name one with --columns.")
    return chosen
