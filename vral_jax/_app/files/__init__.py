"""Files of prices or returns, as people save them, to one matrix of returns.

The stages, in order: `sources` (bytes to a `grid` of cells), `tables` (those to read),
`timeline` (each row's date), `columns` and `quotes` (which hold assets), `assets` (a series
for each), `units` (what the numbers are), `join` (the common periods) and `screening`
(splits and stale prices). Each notes what it decided, or raises `InputError` if it cannot.
"""

from .options import InputError, Options
from .returns import Returns, read_returns

__all__ = ["InputError", "Options", "Returns", "read_returns"]
