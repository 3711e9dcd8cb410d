"""The named points in a text file of electrodes, in the file's own unit and axes."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text_table import is_comment, number, read_rows, read_text

_NAME_COLUMNS = "name", "label", "labels", "electrode", "channel", "chname", "site"
_NO_VALUE = "", "n/a", "na", "nan", "-", "none", "null", "[]"
_UNIT = r"[\s_(\[]*(mm|cm|m|deg|degrees|°)?[)\]]?"
#: The patterns that the fiducials' names match, in any case.
FIDUCIALS = {
    "nasion": r"nz|nas?|nasion|fidnz",
    "lpa": r"lpa|pal|lhj|left|left ?ear|fidt9|left p(re|eri)-?auricular( point)?",
    "rpa": r"rpa|par|rhj|right|right ?ear|fidt10|right p(re|eri)-?auricular( point)?",
}
#: The words that may stand before a name in BESA's ``.elp``, with MNE's channel types.
BESA_TYPES = dict.fromkeys(["eeg", "scp", "ref"], "eeg") | dict.fromkeys(
    ["pol", "pgr", "icr", "meg", "fid"], "misc"
)
#: Words that stand before a name, or for a point without one.
_KINDS = *BESA_TYPES, "fiducial", "cardinal", "extra", "hpi"
_CARDINAL = {"1": "lpa", "2": "nasion", "3": "rpa"}  # in MNE's .hpts
#: The codes in Neuroscan's ``.dat`` for an electrode and for the head's centre, and those
#: that stand for a name. A point of the head's shape has the name "".
_ELECTRODE_CODE, _CENTROID_CODE = "69", "67"
_NAMES_OF_CODES = {"76": "lpa", "78": "nasion", "82": "rpa", "32": ""}


class Point(NamedTuple):
    """A point of the file. A point of the head's shape has no name."""

    name: str
    place: np.ndarray
    #: Whether the file gave angles, so that ``place`` is a direction in MNE's axes.
    from_angles: bool = False
    line: int = 0


def fiducial_named(name: str) -> str:
    """Return "nasion", "lpa" or "rpa" for a name of that point, and otherwise ""."""
    for fiducial, pattern in FIDUCIALS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return fiducial
    return ""


def read_points(path: Path) -> list[Point]:
    """Read a table of coordinates or angles, with a header or without."""
    rows, suffix = read_rows(path), path.suffix.lower()
    if suffix == ".elc":
        return _read_asa(path)
    header = next((i for i, cells in rows.items() if _columns(cells)), 0)
    body = {i: x for i, x in rows.items() if i > header and not is_comment(x)}
    has_codes = suffix == ".dat" and any(map(_has_electrode_code, body.values()))
    points, problems = [], {}
    for line, cells in body.items():
        try:
            if header:
                point = _by_header(cells, rows[header])
            elif has_codes:
                point = _by_code(cells)
            else:
                point = _by_shape(cells, suffix)
        except ValueError:
            problems[line] = cells
        else:
            points += [point._replace(line=line)] if point else []
    for line, cells in problems.items():
        # Titles and notes stand outside the table, or hold next to no numbers.
        n_numbers = sum(number(cell) is not None for cell in cells)
        is_inside = points and points[0].line < line < points[-1].line
        least = (0 if header and cells[1:] else 1) if is_inside else 2 - bool(header)
        is_count = line == min(rows) and cells[0] == str(len(points))  # as in Cartool
        if n_numbers >= least and not (is_count or _columns(cells)):
            raise ValueError(_unreadable(path, line, cells))
    if suffix == ".pos":
        return _with_head_shape(points, rows)
    return points


def _unreadable(path: Path, line: int, cells: list[str]) -> str:
    return (
        f"Line {line} of {path} is no electrode: {' | '.join(cells)[:80]!r}. Each line "
        "needs a name and x, y and z. With more columns, put those words into a header."
    )


def _columns(cells: list[str]) -> list[int] | None:
    """Find the columns of x, y and z, or of the two angles, in a header."""
    words = [re.sub(r"^[#%/\s]+", "", cell.lower()) for cell in cells]
    words = [word for word in words if word] if is_comment(cells) else words
    # Spaces as the delimiter split "x (mm)".
    words = [x for x in words if not re.fullmatch(r"[(\[]\w+[)\]]", x)]
    for wanted in ("x", "y", "z"), ("theta", "phi"):
        found = [
            [i for i, word in enumerate(words) if re.fullmatch(name + _UNIT, word)]
            for name in wanted
        ]
        if all(found):
            plain = [re.sub(r"[\W_]", "", word) for word in words]
            names = [plain.index(x) for x in _NAME_COLUMNS if x in plain]
            columns = [each[0] for each in found]
            others = [i for i, word in enumerate(words) if i not in columns and word]
            return [*(names or others or [-1])[:1], *columns]
    return None


def _by_header(cells: list[str], header: list[str]) -> Point | None:
    name, *columns = _columns(header) or [-1]
    if name < 0:  # the header names only the coordinates
        return _by_shape(cells, "")
    cells = _joined_name(cells) if name == 0 and len(cells) > len(header) else cells
    cells = cells + [""] * (max(name, *columns) + 1 - len(cells))
    if any(cells[len(header) :]):  # decimal commas between commas
        raise ValueError
    return _point(cells[name], [cells[i] for i in columns])


def _has_electrode_code(cells: list[str]) -> bool:
    """Tell whether a row is a name, Neuroscan's code for an electrode, and x, y and z."""
    words = " ".join(cells).split()
    return len(words) >= 5 and words[-4] == _ELECTRODE_CODE


def _by_code(cells: list[str]) -> Point | None:
    """Read a row of Neuroscan's ``.dat``: a name, the point's code, and x, y and z."""
    *words, code, x, y, z = " ".join(cells).split()
    if not code.isdecimal() or not (words or code in _NAMES_OF_CODES):
        raise ValueError
    if code == _CENTROID_CODE:
        return None
    return _point(_NAMES_OF_CODES.get(code, " ".join(words)), [x, y, z])


def _by_shape(cells: list[str], suffix: str) -> Point | None:
    cells = [cell for cell in cells if cell]
    if suffix in (".loc", ".locs", ".eloc") and len(cells) >= 4:
        return _from_polar(" ".join(cells[3:]).rstrip("."), cells[1:3])
    if suffix == ".csd" and len(cells) == 8:
        return _point(cells[0], cells[4:7])
    if suffix in (".elp", ".hpts") and cells[0].lower() in _KINDS and len(cells) > 3:
        kind, name, *values = cells
        name = _CARDINAL.get(name, name) if kind.lower() == "cardinal" else name
        if kind.lower() in ("icr", "meg"):  # not on the scalp
            return None
        cells = ["" if kind.lower() in ("extra", "hpi") else name, *values]
    if suffix == ".elp" and len(cells) in (3, 4):  # BESA's angles, and perhaps a radius
        return _point(cells[0], cells[1:3])
    cells = _joined_name(cells)
    words = [i for i, x in enumerate(cells) if number(x) is None and not _is_blank(x)]
    if not words and len(cells) in (3, 4):
        return _point(cells[0] if len(cells) == 4 else "", cells[-3:])
    if not words and len(cells) == 5:  # an index, and a number for a name
        return _point(
            *((cells[4], cells[1:4]) if suffix == ".xyz" else (cells[1], cells[2:]))
        )
    if words and words[0] in (3, 4):  # the name comes last
        if (
            words[0] == 3
            and cells[0].isdecimal()
            and not cells[1].lstrip("-").isdecimal()
        ):
            raise ValueError  # an index, and only two coordinates
        return _point(" ".join(cells[words[0] :]), cells[words[0] - 3 : words[0]])
    first = next(
        (i for i in range(len(cells)) if words and i > words[0] and i not in words), 0
    )
    name, values = " ".join(cells[words[0] if words else 0 : first]), cells[first:]
    if suffix == ".dat" and name.lower() == "centroid":
        return None
    n_numbers = next(
        (i for i, x in enumerate(values) if first + i in words), len(values)
    )
    if not first or n_numbers not in ((2, 3) if suffix == ".txt" else (3,)):
        raise ValueError
    return _point(name, values[:n_numbers])


def _joined_name(cells: list[str]) -> list[str]:
    """Mend a name such as "EEG 001", which spaces as the delimiter have split."""
    if len(cells) > 4 and cells[0].upper() == "EEG":
        return [" ".join(cells[:2]), *cells[2:]]
    return cells


def _is_blank(cell: str) -> bool:
    return cell.lower() in _NO_VALUE


def _numbers(cells: list[str]) -> np.ndarray:
    values = [number(cell) for cell in cells]
    if None in values:
        raise ValueError
    return np.array(values)


def _point(name: str, cells: list[str]) -> Point | None:
    """Give None for a channel without a place. Two cells are BESA's angles."""
    if all(map(_is_blank, cells)):
        return None
    if len(values := _numbers(cells)) == 2:
        return Point(name, _on_sphere(*values), from_angles=True)
    if len(values) != 3:
        raise ValueError
    return Point(name, values) if values.any() else None


def _from_polar(name: str, cells: list[str]) -> Point | None:
    """Read EEGLAB's angle from the nose, and its radius of 0.5 at the equator."""
    angle, radius = _numbers(cells)
    return Point(name, _on_sphere(180 * radius, 90 - angle), from_angles=True)


def _on_sphere(theta: float, phi: float) -> np.ndarray:
    """Give the direction at some degrees from the top, and round from the right ear."""
    down, around = np.radians([theta, phi])
    return np.r_[
        np.sin(down) * np.array([np.cos(around), np.sin(around)]), np.cos(down)
    ]


def _with_head_shape(points: list[Point], rows: dict[int, list[str]]) -> list[Point]:
    """Take a Polhemus file's numbered points for the shape, past its first line's count."""
    first = [cell for cell in next(iter(rows.values())) if cell]
    count = int(first[0]) if len(first) == 1 and first[0].isdecimal() else len(points)
    return [
        point._replace(name="") if i >= count and point.name.isdecimal() else point
        for i, point in enumerate(points)
    ]


def _read_asa(path: Path) -> list[Point]:
    """Read the sections of an ``.elc`` file."""
    sections: dict[str, list[tuple[int, str]]] = {"": []}
    section = ""
    for i, line in enumerate(map(str.strip, read_text(path).splitlines()), 1):
        if re.match(
            r"(positions|labels|headshapepoints|number|unit)\w*\b", line.lower()
        ):
            section = line.lower()
        elif line and not line.startswith("#"):
            sections.setdefault(section, []).append((i, line))
    places, labels = sections.get("positions", []), sections.get("labels", [])
    names = [name for _, line in labels for name in line.split("\t")]
    if len(names) < len(places):
        names = " ".join(names).split()
    if all(":" in line for _, line in places):
        names = [line.split(":")[0] for _, line in places]
    if len(names) != len(places):
        raise ValueError(
            f"{path} has {len(places)} positions, but {len(names)} labels."
        )
    shape, points = sections.get("headshapepoints", []), []
    for name, (i, line) in zip(names + [""] * len(shape), places + shape, strict=True):
        try:
            x, y, z = line.split(":")[-1].split()
            point = _point(name.strip(), [x, y, z])
        except ValueError:
            raise ValueError(_unreadable(path, i, [line])) from None
        points += [point._replace(line=i)] if point else []
    return points
