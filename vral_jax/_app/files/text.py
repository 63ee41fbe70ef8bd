"""From the bytes of a text file to its cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator

from charset_normalizer import from_bytes

from .dates import is_date
from .grid import Grid, sample, trim
from .numbers import is_number
from .options import InputError, Notes
from .words import WORDS

# Commas and spaces also occur inside numbers and dates, so they come last.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# So much of a file, and of each line, shows its separator.
_HEAD, _LINE_HEAD = 200_000, 600
# A heading may wrap over a few lines; a longer cell comes from a stray quote.
_MAX_CELL_LINES = 4
_PAGES = WORDS["encodings"]
_ADVICE = "Save the file as UTF-8 text, or name its encoding with --encoding."


def read_text(content: bytes, encoding: str | None, notes: Notes) -> Grid:
    if not encoding:
        # The words are in the headings. Valid UTF-8 is no chance, and ties go by the list.
        if not (found := from_bytes(content, 1, 256, threshold=2, cp_isolation=_PAGES)):
            raise InputError(f"it is in no known encoding. {_ADVICE}")
        found = sorted(found, key=lambda match: _PAGES.index(match.encoding))
        encoding = min(found, key=lambda match: (match.encoding != "utf_8", match)).encoding
    content = _as_utf8(content, encoding)
    lines = content[:_HEAD].decode(errors="ignore").splitlines()
    scores = {s: _count_values(lines[sample(len(lines))], s) for s in _SEPARATORS}
    separator = next((s for s in scores if 2 * scores[s] > max(scores.values())), ",")
    grid = Grid.of(_records(io.TextIOWrapper(io.BytesIO(content), "utf-8"), separator))
    if not content.endswith((b"\n", b"\r")) and _is_cut_short(grid):
        raise InputError("its last line seems cut short. If not, end it with a line break.")
    hint = " (if it looks garbled, use --encoding)" * (encoding[:3] not in ("utf", "asc"))
    notes.append(f"text: read as {encoding}{hint}, separated by {_SEPARATORS[separator]}")
    return grid


def _as_utf8(content: bytes, encoding: str) -> bytes:
    try:
        text = content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"it cannot be read as {encoding}: {error}. {_ADVICE}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte. {_ADVICE}")
    # A file that was pasted together from several has marks inside it too.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text).encode(errors="replace")


def _count_values(lines: list[str], separator: str) -> float:
    """How many of the lines it cuts into two values, or into a name and a weight."""
    rows = (row for line in lines for _, row in _records([line[:_LINE_HEAD]], separator))
    cut = (map(trim, row) for row in rows if len(row) > 1)
    counts = [sum(is_number(cell) or is_date(cell) for cell in row) for row in cut]
    return sum(1 if count > 1 else count / 100 for count in counts)


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for record in reader:
            if reader.line_num - line >= _MAX_CELL_LINES:
                raise csv.Error
            yield line, record
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quote is open, or a cell is huge.") from None


def _is_cut_short(grid: Grid, rows: int = 20) -> bool:
    """Whether the last line stops before the cells, or decimals, that those above have."""
    lines = ["\t".join(row.cells) for row in grid.rows(slice(-rows, None))]
    shapes = [re.sub(r"\d", "0", re.sub(r"(?<=\t)-?\d+", "0", line)) for line in lines]
    if len(shapes) < 3 or not shapes[-2].startswith(shapes[-1][:4]):
        return False
    if shapes[-1].count("\t") < min(shape.count("\t") for shape in shapes[:-1]):
        return True
    return shapes.count(shapes[0]) == rows - 1 and shapes[0].startswith(shapes[-1] + "0")
