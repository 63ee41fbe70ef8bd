"""A sheet of cells, held in little more memory than its text takes."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple, Self

import numpy as np

from .options import InputError, quoted

MAX_BYTES = 500_000_000
# Against that limit a cell counts as this many bytes, even if it is empty.
CELL_BYTES = 4
# Rows in a block: enough to spare each cell an object, and few enough to unpack for one.
_BLOCK = 64


def check_size(size: int, what: str = "unpacked, it") -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_BYTES / 1e6:g} MB.")


def sample(count: int, size: int = 40) -> slice:
    """Some items, spread over the whole, which show what the rest is like."""
    return slice(None, None, count // size + 1)


def trim(cell: str) -> str:
    return " ".join(cell.split())


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Texts(NamedTuple):
    """A column as its distinct cells, so that each is read only once."""

    distinct: list[str]  # in order of appearance
    codes: np.ndarray  # which of them each row holds
    lines: np.ndarray

    @classmethod
    def of(cls, cells: Sequence[str], lines: np.ndarray) -> Self:
        seen: dict[str, int] = {}
        code = {raw: seen.setdefault(trim(raw), len(seen)) for raw in dict.fromkeys(cells)}
        return cls(list(seen), np.fromiter(map(code.get, cells), np.int32), lines)

    def cite(self, code: int) -> str:
        line = self.lines[np.argmax(self.codes == code)]
        return f"line {line}: {quoted(self.distinct[code])}"


class Grid(NamedTuple):
    blocks: list[list[str]]  # in each, a column's cells are joined by zero bytes
    places: np.ndarray  # of the rows in use
    lines: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, records: Iterable[tuple[int, Sequence[str]]]) -> Self:
        """From numbered rows, of which the empty ones are left out."""
        filled = (record for record in records if any(record[1]))
        blocks, lines, widths, width = [], array("i"), array("i"), 0
        while block := list(islice(filled, _BLOCK)):
            numbers, rows = zip(*block, strict=True)
            blocks.append(list(map("\0".join, zip_longest(*rows, fillvalue=""))))
            lines.extend(numbers)
            widths.extend(map(len, rows))
            check_size(CELL_BYTES * len(lines) * (width := max(width, len(blocks[-1]))))
        return cls(blocks, np.arange(len(lines)), np.array(lines), np.array(widths))

    def take(self, rows: np.ndarray | slice) -> "Grid":
        return Grid(self.blocks, self.places[rows], self.lines[rows], self.widths[rows])

    def row(self, index: int | np.integer) -> Row:
        block, k = divmod(int(self.places[index]), _BLOCK)
        cells = [c.split("\0", k + 1)[k] for c in self.blocks[block][: self.widths[index]]]
        return Row(self.lines[index].item(), list(map(trim, cells)))

    def rows(self, which: np.ndarray | slice) -> list[Row]:
        return list(map(self.row, np.arange(len(self.lines))[which]))

    def some_rows(self) -> list[Row]:
        return self.rows(sample(len(self.lines), 40 if self.widths.max() < 100 else 12))

    def column(self, index: int) -> list[str]:
        first, last = self.places.min() // _BLOCK, self.places.max() // _BLOCK
        blocks, blank = self.blocks[first : last + 1], "\0" * (_BLOCK - 1)
        cells = "\0".join(b[index] if index < len(b) else blank for b in blocks).split("\0")
        return [cells[k] for k in (self.places - first * _BLOCK).tolist()]

    def texts(self, index: int) -> Texts:
        return Texts.of(self.column(index), self.lines)
