"""A head-to-MRI transform written as text, by whichever editor or spreadsheet."""

import codecs
import re
from pathlib import Path

import numpy as np

#: How a FIF file begins, plain or compressed.
_FIF_STARTS = (b"\0\0\0\x64", b"\x1f\x8b")
_FARTHEST_ORIGIN = 1.0  # m between the two frames; more is a shift in mm or cm


def is_text(fname: Path) -> bool:
    """Tell a matrix in text from a FIF file, whatever its suffix."""
    if fname.suffix.lower() in (".fif", ".gz") or not fname.is_file():
        return False
    with fname.open("rb") as file:
        return not file.read(4).startswith(_FIF_STARTS)


def read_matrix(fname: Path) -> np.ndarray:
    """Read the four rows of an affine transform in metres."""
    content = fname.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            row = _numbers(line.partition("#")[0])
        except ValueError:
            raise ValueError(
                f"Line {number} of {fname} is not four finite numbers: {line[:80]!r}. A "
                "trans in text holds only a 4x4 matrix; start other lines with #."
            ) from None
        rows += [row] if row else []
    matrix = np.array(rows)
    if len(rows) != 4 or not np.allclose(matrix[3], [0, 0, 0, 1], rtol=0, atol=1e-6):
        raise ValueError(
            f"{fname} must hold four rows, the last of them 0 0 0 1. Write the whole "
            "matrix from head to MRI, with the shift in its last column."
        )
    if (shift := np.linalg.norm(matrix[:3, 3])) > _FARTHEST_ORIGIN:
        raise ValueError(
            f"{fname} shifts the head by {shift:.0f} m. Give its last column in metres."
        )
    return matrix


def _numbers(line: str) -> list[float]:
    """Give four numbers or none. Their count shows if commas part them or decimals."""
    cells = re.findall(r'[^\s,;"]+', line)
    if len(cells) > 4:
        cells = [cell.replace(",", ".") for cell in re.findall(r'[^\s;"]+', line)]
    numbers = [float(cell) for cell in cells]
    if len(numbers) not in (0, 4) or not np.isfinite(numbers).all():
        raise ValueError(line)
    return numbers
