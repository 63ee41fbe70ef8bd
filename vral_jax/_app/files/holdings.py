"""A file of present holdings: a name and a weight in each row."""

from statistics import mode

import numpy as np

from .numbers import MARKS, is_number, parse_numbers
from .options import InputError, Options, quoted
from .sources import read_sheets
from .words import names


def read_holdings(path: str, assets: list[str], options: Options) -> np.ndarray:
    """As fractions, in the order of `assets`. What they leave of 1 is to be invested."""
    weights, unit = dict.fromkeys(assets, 0.0), 1
    try:
        grid, *_ = read_sheets(path, options, []).values()
        rows = grid.rows(slice(None))
        places = [i for _, cells in rows for i, c in enumerate(cells) if c in weights]
        column = mode(places or [0])
        for row in rows:
            cells = list(filter(None, row.cells)) or [""]
            cells.remove(name := row.cell(column) or cells[0])
            cell = " ".join([c for c in cells if is_number(c) or c == "%"] or cells)
            # `--output` guards a name such as =A with an apostrophe.
            name = name if name in weights else name.removeprefix("'")
            [weight] = parse_numbers(cell or "0", MARKS["," in cell])
            if name in weights and np.isfinite(weight):
                weights[name], unit = weights[name] + weight, 100 if "%" in cell else unit
            elif name in weights or 0 < abs(weight) < np.inf and not names("summary", name):
                cause = "needs one weight" if name in weights else "is not in use"
                raise InputError(f"line {row.line}: the asset {quoted(name)} {cause}.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    held = np.array(list(weights.values()))
    total = (held := held / (100 if abs(held.sum() - 100) < 1 else unit)).sum()
    if not 0 < total < 1.01:
        raise InputError(f"{path}: the weights total {total:g}, and not 1 or 100%.")
    # Rounded weights miss 1 by a little, which is no reason to trade.
    return held / total if 1e-12 < abs(total - 1) < 0.01 else held
