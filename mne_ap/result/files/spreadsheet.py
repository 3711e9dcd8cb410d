"""A fit's table as a CSV file, which needs no pandas."""

import csv
import io
from pathlib import Path
from typing import Any

from .. import table
from ..parts import FitRecord
from .storage import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def fit_columns(fits: list[FitRecord], *where: Any) -> dict[str, list[Any]]:
    """Give one row a dipole and condition; ``where`` goes to :func:`table.columns`."""
    columns: dict[str, list[Any]] = {}
    for fit in fits:
        times, comment = fit.recording.times, fit.recording.comment
        origin = dict(
            condition=comment, tmin_s=float(times[0]), tmax_s=float(times[-1])
        )
        own = {name: [value] * fit.n_dipoles for name, value in origin.items()}
        own |= {name: x.tolist() for name, x in table.columns(fit, *where).items()}
        for name, cells in own.items():
            columns.setdefault(name, []).extend(cells)
    return columns


def write_csv(columns: dict[str, list[Any]], target: Path) -> None:
    """Write columns so that a spreadsheet shows them as they are."""
    writer = csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(map(_inert, row) for row in zip(*columns.values(), strict=True))
    text = buffer.getvalue()
    with replacing(target) as draft:
        # Excel reads UTF-8 only after a byte order mark, which other programs dislike.
        draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula; quotes alone do not."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    ):
        return f"'{cell}"
    return cell
