"""The rows of a workbook's visible sheets."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from .grid import check_size

Sheets = Iterator[tuple[str, list[list[Any]]]]  # names, and rows of typed cells
Merged = tuple[int, int, int]  # the top row, the bottom row and the column, from 0

# calamine lays a sheet out in full, at this many bytes for a cell, even an empty one.
_CELL_BYTES = 32
_XLSX_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d+)"[^>/]*>')
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(|-row|-cell)\b(?!-)([^>]*)>")


def read_zipped(content: bytes) -> Sheets:
    """An .xlsx or .ods file."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(content))
    spans = _survey(archive.read(n) for n in archive.namelist() if n.endswith(".xml"))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for index, about in enumerate(book.sheets_metadata):
        if about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_index(index, load_merged_cells=index not in spans)
            if (merged := spans.get(index)) is None:
                merged = [(a[0], b[0], a[1]) for a, b in sheet.merged_cell_ranges or []]
            yield about.name, _unmerged(sheet.to_python(skip_empty_area=False), merged)


def read_xls(content: bytes) -> Sheets:
    """calamine refuses the containers that some vendors write, and xlrd does not."""
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            when = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return when if cell.value >= 1 else when.time()
        # An error or a truth value is stored as a number.
        return cell.value if cell.ctype in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_NUMBER) else ""

    settings: dict[str, Any] = dict(formatting_info=True, ragged_rows=True)
    book = xlrd.open_workbook(logfile=io.StringIO(), file_contents=content, **settings)
    for sheet in (sheet for sheet in book.sheets() if not sheet.visibility):
        rows = [list(map(value, row)) for row in sheet.get_rows()]
        merged = [(top, end - 1, left) for top, end, left, _ in sheet.merged_cells]
        yield sheet.name, _unmerged(rows, merged)


def _unmerged(rows: list[list[Any]], merged: Iterable[Merged]) -> list[list[Any]]:
    """A cell that spans several rows is stored in the first only."""
    for top, bottom, i in merged:
        for k in range(top + 1, min(bottom + 1, len(rows))):
            if rows[k][i : i + 1] != [""]:
                break
            rows[k][i] = rows[top][i]
    return rows


def _survey(parts: Iterable[bytes]) -> dict[int, list[Merged]]:
    """Refuse a stray cell so far away that its sheet would fill the memory.

    Also find the merged cells of each .ods sheet, which calamine does not give.
    """
    spans: dict[int, list[Merged]] = {}
    for xml in parts:
        last = {cell[1]: int(cell[2]) for cell in _XLSX_CELL.finditer(xml)}
        numbers = (sum((c - 64) * 26**k for k, c in enumerate(name[::-1])) for name in last)
        height, width = max(last.values(), default=0), max(numbers, default=0)
        above = row = column = 0
        for tag in _ODS_TAG.finditer(xml):
            counts = dict(re.findall(rb"number-([\w-]+)=.(\d+)", tag[2]))
            if not tag[1]:
                # These sheets are all loaded at once, so their rows add up.
                spans[len(spans)], above, row = [], height, 0
            elif tag[1] == b"-row":
                row, column = row + int(counts.get(b"rows-repeated", 1)), 0
            else:
                column += int(counts.get(b"columns-repeated", 1))
                if b"value" in tag[2]:
                    height, width = above + row, max(width, column)
                if span := int(counts.get(b"rows-spanned", 0)):
                    spans[len(spans) - 1].append((row - 1, row + span - 2, column - 1))
        what = f"a sheet of {height:,} rows and {width:,} columns"
        check_size(_CELL_BYTES * height * width, what)
    return spans
