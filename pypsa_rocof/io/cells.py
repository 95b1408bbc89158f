"""The cells of a CSV file or a workbook, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pypsa_rocof.errors import InputError
from pypsa_rocof.support import limits


class Grid(NamedTuple):
    """The rows of a text file or of one sheet, each with its line number."""

    rows: list[tuple[int, list[Any]]]
    sheet: str | None = None
    hidden: bool = False


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("mac_roman", "cp850", "cp932", "euc_jp", "gb18030", "cp949", "cp950", "big5hkscs"),
)
_MOST_CELLS = 20_000_000


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces and invisible marks."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    return " ".join(re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text).split())


def source_text(path: Path, encoding: str | None = None) -> str:
    """A file of code or data in which only comments and names can be beyond ASCII."""
    return next(decodings(path, path.read_bytes(), encoding))[1]


def readings(path: Path, encoding: str | None) -> Iterator[tuple[str, list[Grid]]]:
    """Each way to decode the file, with its candidate grids: one per delimiter, or one per sheet."""
    try:
        limits.require_within(
            limits.stored_size(path), limits.TABLE_BYTES, f"Bytes in '{path}'", "Keep only the table."
        )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Give a CSV or xlsx file.") from None
    if data.startswith(b"PK\x03\x04"):
        yield "workbook", _sheets(path, data)
        return
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"'{path}' is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    for name, text in decodings(path, data, encoding):
        declared = re.match(r'\s*"?sep=(.)"?\s*?[\r\n]', text, flags=re.IGNORECASE)
        yield name, [_split(path, text, delimiter) for delimiter in (declared.group(1) if declared else ",;\t|")]


def decodings(path: Path, data: bytes, encoding: str | None) -> Iterator[tuple[str, str]]:
    """Each encoding that the bytes can be in, the likeliest first, with the text that it gives."""
    marked = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:400]:
        marked = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        text = data.decode(marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if marked is not None:
            raise InputError(f"'{path}' cannot be read as {marked}: {error}. Save it as UTF-8 CSV or xlsx.") from None
    else:
        yield marked or "utf-8", text
        return
    for page in _CODE_PAGES:
        try:
            text = data.decode(page)
        except UnicodeError:
            continue
        yield page, text


def _split(path: Path, text: str, delimiter: str) -> Grid:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return Grid([(reader.line_num, row) for row in reader])
    except csv.Error as error:
        raise InputError(f"'{path}', line {reader.line_num}: {error}. Check its quotes, or save it as xlsx.") from None


def _sheets(path: Path, data: bytes) -> list[Grid]:
    import openpyxl

    try:
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False)]
        grids, cells = [], 0
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            values.reset_dimensions()
            formulas.reset_dimensions()
            grid = []
            for line, rows in enumerate(zip(values.values, formulas.values, strict=True), 1):
                # A formula that was never calculated has no value. It must not pass for an empty cell.
                grid.append((line, [typed if value is None else value for value, typed in zip(*rows, strict=True)]))
                cells += len(rows[0]) + 1
                limits.require_within(cells, _MOST_CELLS, f"Cells in '{path}'", "Keep only the table.")
            grids.append(Grid(grid, values.title, values.sheet_state != "visible"))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"'{path}' is not a readable xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    return grids
