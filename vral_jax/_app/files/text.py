"""From the bytes of a text file to its cells."""

import contextlib
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator

from .dates import is_date
from .grid import Grid, sample, trim
from .numbers import is_number
from .options import InputError
from .words import WORDS, field_of, names

# Commas and spaces also occur inside numbers and dates, so they come last.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# So much of a file, and of each line, shows its encoding and separator.
_HEAD, _LINE_HEAD = 200_000, 600
# A heading may wrap over a few lines; a longer cell comes from a stray quote.
_MAX_CELL_LINES = 4


def read_text(content: bytes, encoding: str | None, notes: list[str]) -> Grid:
    encoding = encoding or _find_encoding(content)
    content = _as_utf8(content, encoding)
    lines = content[:_HEAD].decode(errors="ignore").splitlines()
    scores = {s: _count_values(lines[sample(len(lines))], s) for s in _SEPARATORS}
    separator = next((s for s in scores if 2 * scores[s] > max(scores.values())), ",")
    grid = Grid.of(_records(io.TextIOWrapper(io.BytesIO(content), "utf-8"), separator))
    if not content.endswith((b"\n", b"\r")) and _is_cut_short(grid):
        advice = "If the file is whole, end it with a line break"
        raise InputError(f"line {grid.lines[-1]} seems to be cut short. {advice}.")
    # Only names can come out wrong: the digits are the same in every code page.
    hint = "" if encoding.startswith("utf") else " (if names look wrong, use --encoding)"
    notes.append(f"text: read as {encoding}{hint}, separated by {_SEPARATORS[separator]}")
    return grid


def _find_encoding(content: bytes) -> str:
    for wide in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        # Without a mark, these show in the zero bytes beside each digit.
        head = content[:_LINE_HEAD].decode(wide, "replace")
        if head.startswith("\ufeff") or 2 * len(head.encode("ascii", "ignore")) > len(head):
            return wide
    # Text in a code page seldom passes for UTF-8, where a damaged file mostly does.
    text = content.decode(errors="replace")
    if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    from charset_normalizer import from_bytes

    # The code page that gives the most known headings and dates, else the likeliest words.
    cells = re.findall(rb'[^\t\r\n,;"]+(?=[\t\r\n,;"])', content[:_HEAD])
    words = b"\n".join(cell for cell in dict.fromkeys(cells) if not cell.isascii())
    likely = [m.encoding for m in from_bytes(words, cp_isolation=WORDS["code_pages"])]
    is_western, scores = not re.search(rb"[\x81-\x9f\xa1-\xff]{3}", words), {}
    for page in dict.fromkeys(["cp1252"] * is_western + likely + WORDS["code_pages"]):
        with contextlib.suppress(UnicodeError):
            texts = words.decode(page).split("\n")[:_LINE_HEAD]
            known = [t for t in texts if field_of(t) or names("dates", t) or is_date(t)]
            scores[page] = len(known)
    return max(scores, key=scores.__getitem__, default="utf-8")


def _as_utf8(content: bytes, encoding: str) -> bytes:
    advice = "Save the file as UTF-8 text, or name its encoding with --encoding."
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {encoding}. {advice}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte. {advice}")
    # A file that was pasted together from several has marks inside it too.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text).encode(errors="replace")


def _count_values(lines: list[str], separator: str) -> int:
    """How many of the lines it cuts into two or more."""
    rows = (row for line in lines for _, row in _records([line[:_LINE_HEAD]], separator))
    cut = (map(trim, row) for row in rows if len(row) > 1)
    return sum(sum(is_number(cell) or is_date(cell) for cell in row) > 1 for row in cut)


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
