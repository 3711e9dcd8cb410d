"""Text tables whose columns have names, such as the sidecars of a BIDS dataset."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .opening import check_file
from .text_table import number, read_text

_DELIMITERS = "\t", ";", ",", "|"
#: How BIDS, R, pandas and Excel write a missing value.
_MISSING = {"n/a", "N/A", "NA", "NaN", "nan", "#N/A"}
_IN_SECONDS = re.compile(r"\s*[(\[]s(ec|econds)?[)\]]$")
_WITH_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class NamedTable:
    """The cells of a table, by column.

    Attributes
    ----------
    path : Path
        The file.
    columns : dict
        The cells under each name, which is in lower case. A missing value is ``""``.
    lines : list of int
        The line of the file that holds each row.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats, with NaN for missing values."""
        cells = self.columns[column]
        commas_are_decimal = _commas_are_decimal(cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if not cell:
                continue
            value = number(cell)
            if value is None or ("," in cell and not commas_are_decimal):
                raise ValueError(
                    f"{self.path}, line {self.lines[row]}: the {column} {cell!r} is no "
                    "plain number. Write it as in 1234.5, without a unit."
                )
            values[row] = value
        return values


def _commas_are_decimal(cells: list[str]) -> bool:
    """Tell whether the commas of a column cannot be separators of thousands."""
    with_comma = [cell for cell in cells if "," in cell]
    if len(with_comma) == sum(cell != "" for cell in cells):
        return True
    return not all(_WITH_THOUSANDS_COMMA.fullmatch(cell) for cell in with_comma)


def read_named_table(path: Path, key: str) -> NamedTable:
    """Read a table whose header is the first line that names the column ``key``.

    Parameters
    ----------
    path : Path
        A text file, with or without quotes, and with any usual delimiter.
    key : str
        The lower-case name of a column that the table must have.
    """
    check_file(path)
    lines = read_text(path).splitlines()
    header_line, delimiter, header = _find_header(path, lines, key)
    rows = {}
    for line, text in enumerate(lines[header_line:], header_line + 1):
        cells = _cells(text, delimiter)
        is_header = _as_header(cells) == header
        if any(cells) and not is_header and not text.startswith("# "):
            rows[line] = cells
    # R's write.table numbers the rows, and gives that column no name.
    if rows and all(len(x) == len(header) + 1 and x[-1] for x in rows.values()):
        header = ["", *header]
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has two columns of the same name. Rename one.")
    columns: dict[str, list[str]] = {name: [] for name in names}
    for line, cells in rows.items():
        # Excel leaves out the empty cells at the end of a row.
        is_short = len(cells) < len(header) and delimiter == " "
        if is_short or any(cells[len(header) :]):
            raise ValueError(
                f"{path}, line {line} has {len(cells)} cells, but the header has "
                f"{len(header)}. Give each row one cell for each column."
            )
        by_name = dict(zip(header, cells, strict=False))
        for name, column in columns.items():
            cell = by_name.get(name, "")
            column.append("" if cell in _MISSING else cell)
    return NamedTable(path, columns, list(rows))


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line, so that a stray quotation mark cannot swallow the next ones."""
    if delimiter == " ":
        line = line.strip()
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _as_header(cells: list[str]) -> list[str]:
    """Return the names of columns in lower case, and "Onset (s)" as "onset"."""
    return [_IN_SECONDS.sub("", cell.lower()) for cell in cells]


def _find_header(path: Path, lines: list[str], key: str) -> tuple[int, str, list[str]]:
    """Return the header's line number, its delimiter, and its names in lower case."""
    for line_number, line in enumerate(lines, 1):
        if key not in line.lower() or line.startswith("#"):
            continue
        # Spaces part the cells only of a line that has no other delimiter. A header of
        # one column has none at all, and its cells may then hold a decimal comma.
        delimiters = [x for x in _DELIMITERS if x in line] or ["\t", " "]
        for delimiter in delimiters:
            header = _as_header(_cells(line, delimiter))
            if key in header:
                return line_number, delimiter, header
    raise ValueError(
        f"{path} has no column {key!r}. It must be a text table with a header line "
        "that names its columns."
    )
