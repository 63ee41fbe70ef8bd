"""Files of prices or returns, as people save them, to one matrix of returns.

The stages, in order: `sources` and `text` (bytes to a `grid` of cells), `tables` (the
table in the grid), `timeline` (each row's date), `columns` and `quotes` (which hold
assets), `assets` (a series for each), `units` (what the numbers are) and `returns` (the
join). Each notes what it decided, or raises `InputError` where it cannot decide.
`numbers`, `dates` and `words` read cells. Nothing here imports the solver.
"""

from .options import InputError, Options
from .returns import Returns, read_returns

__all__ = ["InputError", "Options", "Returns", "read_returns"]
