"""From a file's bytes to rows of trimmed cells."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from .dates import is_date
from .numbers import is_missing, is_number
from .options import InputError

# Every cell is held as a string, which takes some 20 times the file's size in memory.
MAX_BYTES = 50_000_000
# This many lines or cells, spread over the whole, show what the rest is like.
_SAMPLED = 200
# A heading may wrap over a few lines; a longer cell comes from a stray quote.
_MAX_CELL_LINES = 4

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
# Commas and spaces also occur inside numbers and dates, so they come last.
_SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
# Western text has its accented letters in ones and twos. A longer run is another
# script; the pair is a letter of UTF-8 in a file that is damaged elsewhere.
_NOT_WESTERN = re.compile(rb"[\x81-\x9f\xa1-\xff]{3}|[\xc2-\xdf][\x80-\x9f\xa1-\xbf]")

T = TypeVar("T")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))


def sample(items: Sequence[T]) -> Sequence[T]:
    return items[:: len(items) // _SAMPLED + 1]


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the input is over the limit of {MAX_BYTES / 1e6:g} MB. Keep fewer rows "
            "or columns, or call the library from Python."
        )


def read_rows(path: str, encoding: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """The rows that hold anything, and their separator."""
    text, described = _decode(_read_bytes(path), encoding)
    # A mark can also sit inside a file that was pasted together from several.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    lines = io.StringIO(text, newline=None).readlines()
    separator = _find_separator(lines)
    rows = _split(lines, separator)
    if not rows:
        raise InputError("the file is empty.")
    notes.append(f"text: {described}, separated by {_SEPARATORS[separator]}")
    return rows, separator


def _read_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    # A pipe has no size until it is read.
    check_size(len(content))
    return content


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"it is {kind}, not text. Save or unpack it as CSV.")
    chosen = encoding or _find_encoding(content)
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        raise _undecodable(content, error.start, chosen) from None
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {chosen} is not a known text encoding.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a zero byte, which text does not. Save the file as "
            "CSV, or name its encoding with --encoding."
        )
    if chosen == "cp1252" and not encoding:
        # Only names can come out wrong: the digits are the same in every code page.
        return (
            text,
            "not UTF-8, so read as cp1252 (if names look wrong, use --encoding)",
        )
    return text, chosen


def _find_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    for encoding, high in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if 2 * high.count(0) > len(high):
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        if _NOT_WESTERN.search(content):
            raise _undecodable(content, error.start, "utf-8") from None
        return "cp1252"
    return "utf-8"


def _undecodable(content: bytes, position: int, encoding: str) -> InputError:
    line = content.count(b"\n", 0, position) + 1
    return InputError(
        f"line {line}: byte {content[position]:#04x} is not {encoding}. Save the file "
        "as UTF-8, or name its encoding, such as --encoding cp1251 or --encoding gbk."
    )


def _find_separator(lines: list[str]) -> str:
    """The first separator that cuts about as many lines into values as any other."""
    scores = dict.fromkeys(_SEPARATORS, 0)
    for line in sample(lines):
        for separator in scores:
            try:
                cells = [_trim(cell) for cell in next(_reader([line], separator), [])]
            except csv.Error:
                continue
            values = sum(is_number(cell) or is_date(cell) for cell in cells)
            scores[separator] += values >= 2
    best = max(scores.values())
    return next(s for s in scores if 2 * scores[s] > best) if best else ","


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _trim(cell: str) -> str:
    cell = " ".join(cell.split())
    if cell.isascii():
        return cell
    # Names keep their spelling, though macOS may store an accent apart from its letter.
    cell = unicodedata.normalize("NFC", cell)
    narrow = cell.translate(_FULL_WIDTH)
    return narrow if is_number(narrow) or is_date(narrow) else cell


def _split(lines: list[str], separator: str) -> list[Row]:
    reader, rows, line = _reader(lines, separator), [], 1
    try:
        for record in reader:
            if reader.line_num - line >= _MAX_CELL_LINES:
                raise csv.Error
            cells = [_trim(cell) for cell in record]
            if not all(map(is_missing, cells)):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line}: a quote is not closed, or a cell is far too long."
        ) from None
    return rows
