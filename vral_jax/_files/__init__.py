"""Files of prices or returns, as people save them, to one matrix of returns.

The stages, in order: `text` (bytes to rows), `tables` (rows to a table), `timeline`
(each row's date), `columns` (which hold assets), `assets` (a series for each), `units`
(what the numbers are) and `returns` (the join). Each notes what it decided, or raises
`InputError` where it cannot decide. `numbers`, `dates` and `words` read single cells.
Nothing here imports the solver.
"""

from .options import InputError, Options
from .returns import Returns, read_returns

__all__ = ["InputError", "Options", "Returns", "read_returns"]
