"""The cells of a text file, however people, Windows and spreadsheets have saved it."""

import csv
import re
import unicodedata
from pathlib import Path

from bs4 import UnicodeDammit

#: Tried in this order, after a byte-order mark. Statistical detection alone would misread
#: a table whose only special character is one accent or unit.
_ENCODINGS = ["utf-8", "cp1252"]
_COMMENTS = "#", "//", "%", "sep="
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x00\x1a")) | {
    0x2212: "-",
    0x2013: "-",
}


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or Windows' code page, with plain spaces and signs."""
    text = UnicodeDammit(path.read_bytes(), user_encodings=_ENCODINGS).unicode_markup
    return unicodedata.normalize("NFKC", text or "").translate(_INVISIBLE)


def read_rows(path: Path) -> dict[int, list[str]]:
    """Give the cells of each line by its number; a comment is one cell."""
    lines = {i: x for i, x in enumerate(read_text(path).splitlines(), 1) if x.strip()}
    choices = [_split(lines, delimiter) for delimiter in ("\t", ";", ",", "|", " ")]
    # The right delimiter leaves no cell that holds several values.
    counts = [sum(map(_is_parted, rows.values())) for rows in choices]
    rows = choices[next(i for i, x in enumerate(counts) if x >= 0.8 * max(counts))]
    return {i: cells for i, cells in rows.items() if any(cells)}


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row is one."""
    return cells[0].startswith(_COMMENTS)


def number(cell: str) -> float | None:
    """Read a number with a decimal point or comma."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _split(lines: dict[int, str], delimiter: str) -> dict[int, list[str]]:
    rows = {}
    for i, line in lines.items():
        line = " ".join(line.split()) if delimiter == " " else line
        (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        rows[i] = [cell.strip().strip("'") for cell in cells]
    return rows


def _is_parted(cells: list[str]) -> bool:
    several = (x for x in cells if sum(map(_is_number, re.split(r"[\s;|]+", x))) > 1)
    return sum(map(_is_number, cells)) >= 2 and not any(several)


def _is_number(cell: str) -> bool:
    return number(cell) is not None
