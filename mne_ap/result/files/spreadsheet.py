"""A fit's table as a CSV file, which needs no pandas."""

import csv
import io
from pathlib import Path
from typing import Any

from .. import table
from ..parts import FitRecord
from .storage import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(fit: FitRecord, target: Path, *where: Any) -> None:
    """Write one row a dipole; ``where`` goes to :func:`table.columns`."""
    recording = fit.recording
    origin = dict(
        condition=recording.comment,
        tmin_s=float(recording.times[0]),
        tmax_s=float(recording.times[-1]),
    )
    columns = {name: [value] * fit.n_dipoles for name, value in origin.items()}
    columns |= {name: x.tolist() for name, x in table.columns(fit, *where).items()}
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
