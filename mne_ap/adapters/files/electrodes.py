"""An electrode file as a montage in metres, with x to the right ear."""

import re
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ...support.messages import listed, warn
from ...support.optional import require
from ..sensors.channels import sphere_centre
from .axes import axes_by_names, to_ras
from .bids_electrodes import read_coordsystem, stated_axes, stated_fiducials
from .electrode_tables import FIDUCIALS, Point, fiducial_named, read_points
from .opening import check_file, read_file

_HEAD_RADII = (0.045, 0.14)  # m, from a newborn's to beyond the largest adult's
_STANDARD_RADIUS = 0.095  # m, for angles and for a unit sphere
_FEWEST = 4  # points, which a sphere needs
_ROUGHEST = 0.25  # the median deviation from a sphere, over its radius, of any head
_STRAY = 2.5  # times the typical distance from the middle: such a point tells no size
_NO_ELECTRODE = re.compile(r"headshape|extra|hpi.*|hs\d*|", re.IGNORECASE)
_BY_MNE = {
    ".fif": "read_dig_fif",
    ".bvct": "read_dig_captrak",
    ".xml": "read_dig_egi",
    ".bvef": "read_custom_montage",
}
#: The formats that define their axes.
_AXES_OF_FORMATS = {".ced": "ALS", ".sfp": "RAS", ".csd": "RAS", ".bvef": "RAS"}


def as_montage(montage: Any, axes: str | None = None) -> mne.channels.DigMontage:
    """Return a montage, given one, the name of one of MNE's, or a file.

    ``axes`` are those of a file, as in :func:`read_electrodes`.
    """
    if isinstance(montage, mne.channels.DigMontage):
        return montage
    if not isinstance(montage, str | Path):
        raise TypeError(
            "montage must be an mne.channels.DigMontage, a standard montage's name or a "
            f"file, got {type(montage).__name__}."
        )
    path = Path(montage).expanduser()
    if path.is_file():
        return read_electrodes(path, axes)
    # MNE 1.14 knows the "standard" ones only by their new names.
    known = mne.channels.get_builtin_montages()
    for name in str(montage), str(montage).replace("standard_", "colin27_"):
        if name in known:
            return mne.channels.make_standard_montage(name)
    raise ValueError(
        f"The montage {montage} is neither a file nor one of MNE's: {', '.join(known)}."
    )


def read_electrodes(path: Path, axes: str | None = None) -> mne.channels.DigMontage:
    """Read an electrode file in any unit and frame, and keep a digitized head's size.

    Parameters
    ----------
    path : Path
        A table of coordinates or angles, a digitizer's file or a FIF file.
    axes : str | None
        The directions of the file's x, y and z, such as ``"ALS"`` for anterior, left and
        superior. None takes them from the electrodes' names, or else from
        ``coordsystem.json`` or the format. Three fiducials overrule all of these.

    Returns
    -------
    montage : mne.channels.DigMontage
        The positions in metres: with their fiducials, or else in MNE's axes.
    """
    check_file(path)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx", ".mat"):
        raise ValueError(f"{path} is not text. Save it as .csv, with name, x, y and z.")
    if suffix == ".fif":
        return read_file(_by_mne, path, "a .fif file of electrodes")
    points = _read_xml_points(path) if suffix in _BY_MNE else read_points(path)
    electrodes, fiducials, shape = _sorted_out(path, points, suffix == ".pos")
    scale = _to_metres(path, np.array(list(electrodes.values())))
    coordsystem = read_coordsystem(path)
    if len(fiducials) < 3:
        fiducials = stated_fiducials(coordsystem)
    turn = np.eye(3)
    if len(fiducials) < 3:
        fiducials = {}
        stated = stated_axes(coordsystem) or _AXES_OF_FORMATS.get(suffix)
        if all(point.from_angles for point in points):
            stated = "RAS"
        turn = to_ras(axes or _find_axes(path, electrodes, stated))
    return mne.channels.make_dig_montage(
        {name: scale * place @ turn for name, place in electrodes.items()},
        **{name: scale * place for name, place in fiducials.items()},
        hsp=scale * np.array(shape) @ turn if shape else None,
        coord_frame="unknown" if fiducials else "head",
    )


def _find_axes(
    path: Path, electrodes: dict[str, np.ndarray], stated: str | None
) -> str:
    """Return the axes of a file without fiducials, and warn if nothing tells them.

    The names overrule the ``stated`` axes, which converters often get wrong.
    """
    axes = axes_by_names(electrodes) or stated
    if axes is None:
        warn(
            f"{path} does not tell which way its axes point, so x is taken to point to "
            "the right ear and y to the nose. If they do not, every dipole is misplaced. "
            "Give --axes RAS to confirm that, or --axes ALS if x points to the nose, as "
            "in EEGLAB and CTF. Rows named nasion, lpa and rpa in the file settle it too."
        )
        return "RAS"
    logger.info(f"The axes of {path.name} are {axes}")
    return axes


def _by_mne(path: Path, verbose: str) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    options = dict(head_size=None) if suffix == ".bvef" else {}
    with mne.use_log_level(verbose):
        return getattr(mne.channels, _BY_MNE[suffix])(path, **options)


def _read_xml_points(path: Path) -> list[Point]:
    """Read a file of CapTrak, BrainVision or EGI."""
    require("defusedxml", "readers", f"Reading {path}")
    # MNE's reader of CapTrak uses this module without importing it.
    xml = import_module("defusedxml.ElementTree")
    root = read_file(lambda name, verbose: xml.parse(name).getroot(), path, "XML")
    # Of two electrodes with one name, MNE would keep the last. CapTrak lists the names
    # again in its layout of the cap, so only the measured ones are compared.
    entries = root.findall("CapTrakElectrodeList/*") or root.findall("Electrode")
    _refuse_twice(path, [entry.findtext("Name", "") for entry in entries])
    montage = read_file(_by_mne, path, f"a {path.suffix} file of electrodes")
    found = montage.get_positions()
    fiducials = {name: found[name] for name in FIDUCIALS if found[name] is not None}
    named = found["ch_pos"] | fiducials
    return [Point(name, place) for name, place in named.items() if place.any()]


def _refuse_twice(path: Path, names: list[str]) -> None:
    counts = Counter(name.lower() for name in names)
    if twice := {name for name in names if counts[name.lower()] > 1}:
        raise ValueError(
            f"In {path}, a name stands twice: {listed(twice)}. Remove or rename the wrong "
            "one."
        )


def _sorted_out(
    path: Path, points: list[Point], is_polhemus: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[np.ndarray]]:
    """Give the electrodes, the fiducials and the head's shape."""
    named = [x for x in points if not _NO_ELECTRODE.fullmatch(x.name)]
    marks = {
        key: [x for x in named if fiducial_named(x.name) == key] for key in FIDUCIALS
    }
    electrodes = [x for x in named if not fiducial_named(x.name)]
    # A digitizer takes its fiducials several times.
    _refuse_twice(path, [x.name for x in (electrodes if is_polhemus else named)])
    if len(electrodes) < _FEWEST:
        raise ValueError(
            f"{path} has {len(electrodes)} named electrode(s) with a position. It must be "
            "a text with a line for each: its name, x, y and z."
        )
    return (
        {x.name: x.place for x in electrodes},
        {
            key: np.mean([x.place for x in each], axis=0)
            for key, each in marks.items()
            if each
        },
        [x.place for x in points if _NO_ELECTRODE.fullmatch(x.name)],
    )


def _to_metres(path: Path, places: np.ndarray) -> float:
    """Judge the unit by the head's size, wherever the origin is."""
    apart = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    places = places[apart <= _STRAY * np.median(apart)]
    radii = np.linalg.norm(places - sphere_centre(places), axis=1)
    extents = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    radius = float(np.median(radii))
    if (
        extents[2] <= 0.01 * extents[0]
        or np.median(abs(radii / radius - 1)) > _ROUGHEST
    ):
        raise ValueError(
            f"The points in {path} do not lie on a head. If they are angles, head their "
            "columns with theta and phi; if a flat layout, use one of three dimensions."
        )
    units = (
        x for x in (1, 0.01, 0.001) if _HEAD_RADII[0] < x * radius < _HEAD_RADII[1]
    )
    return next(units, _STANDARD_RADIUS / radius)
