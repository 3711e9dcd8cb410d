"""An electrode file as a montage in metres, with x to the right ear."""

import json
import re
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ...support.messages import listed
from ..sensors.channels import sphere_centre
from ..sensors.names import matched
from .electrode_tables import Point, read_points
from .opening import check_file, read_file
from .text_table import read_text

_HEAD_RADII = (0.045, 0.14)  # m, from a newborn's to beyond the largest adult's
_STANDARD_RADIUS = 0.095  # m, for angles and for a unit sphere
_FEWEST = 4  # points, which a sphere needs
_ROUGHEST = 0.25  # the median deviation from a sphere, over its radius, of any head
_STRAY = 2.5  # times the typical distance from the middle: such a point tells no size
_SAME_CAP = 0.2  # the misfit, over its size, of a cap that has a known one's layout
_FIDUCIALS = {
    "nasion": r"nz|nas?|nasion|fidnz",
    "lpa": r"lpa|lhj|left|left ?ear|fidt9|left p(re|eri)-?auricular( point)?",
    "rpa": r"rpa|rhj|right|right ?ear|fidt10|right p(re|eri)-?auricular( point)?",
}
_NO_ELECTRODE = re.compile(r"headshape|extra|hpi.*|hs\d*|", re.IGNORECASE)
_BY_MNE = {
    ".fif": "read_dig_fif",
    ".bvct": "read_dig_captrak",
    ".xml": "read_dig_egi",
    ".bvef": "read_custom_montage",
}
#: The systems of BIDS whose x points to the nose and y to the left.
_NOSE_FIRST = "ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa"
_QUARTER = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # from there to MNE's axes


def as_montage(montage: Any) -> mne.channels.DigMontage:
    """Take a montage, the name of one of MNE's, or a file."""
    if isinstance(montage, mne.channels.DigMontage):
        return montage
    if not isinstance(montage, str | Path):
        raise TypeError(
            "montage must be an mne.channels.DigMontage, a standard montage's name or a "
            f"file, got {type(montage).__name__}."
        )
    if (path := Path(montage).expanduser()).is_file():
        return read_electrodes(path)
    # MNE 1.14 knows the "standard" ones only by their new names.
    known = mne.channels.get_builtin_montages()
    for name in str(montage), str(montage).replace("standard_", "colin27_"):
        if name in known:
            return mne.channels.make_standard_montage(name)
    raise ValueError(
        f"The montage {montage} is neither a file nor one of MNE's: {', '.join(known)}."
    )


def read_electrodes(path: Path) -> mne.channels.DigMontage:
    """Keep a digitized head's size, in whichever unit and frame."""
    check_file(path)
    if (suffix := path.suffix.lower()) in (".xls", ".xlsx", ".mat"):
        raise ValueError(f"{path} is not text. Save it as .csv, with name, x, y and z.")
    if suffix in _BY_MNE:
        montage = read_file(_by_mne, path, f"a {suffix} file of electrodes")
        if suffix == ".fif":
            return montage
        found = montage.get_positions()
        named = found["ch_pos"] | {
            x: found[x] for x in _FIDUCIALS if found[x] is not None
        }
        points = [Point(name, place, 0) for name, place in named.items() if place.any()]
        _refuse_twice(path, re.findall(r"<Name>([^<]+)</Name>", read_text(path)))
    else:
        points = read_points(path)
    sidecar = _bids_sidecar(path)
    electrodes, fiducials, shape = _sorted_out(path, points, suffix == ".pos")
    scale = _to_metres(path, np.array(list(electrodes.values())))
    if len(fiducials) < 3:
        fiducials = _bids_fiducials(sidecar)
    turn = np.eye(3)
    if len(fiducials) < 3:  # else they tell the frame
        system = str(sidecar.get("EEGCoordinateSystem")).lower()
        turn = _QUARTER if suffix == ".ced" or system in _NOSE_FIRST else turn
        turn = turn @ _turn_by_names({k: x @ turn for k, x in electrodes.items()})
        fiducials = {}
    return mne.channels.make_dig_montage(
        {name: scale * place @ turn for name, place in electrodes.items()},
        **{name: scale * place for name, place in fiducials.items()},
        hsp=scale * np.array(shape) @ turn if shape else None,
        coord_frame="unknown" if fiducials else "head",
    )


def _by_mne(path: Path, verbose: str) -> mne.channels.DigMontage:
    if (suffix := path.suffix.lower()) != ".fif":
        import_module("defusedxml.ElementTree")  # read_dig_captrak does not
    options = dict(head_size=None) if suffix == ".bvef" else {}
    with mne.use_log_level(verbose):
        return getattr(mne.channels, _BY_MNE[suffix])(path, **options)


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
        key: [x for x in named if re.fullmatch(pattern, x.name, re.IGNORECASE)]
        for key, pattern in _FIDUCIALS.items()
    }
    marked = {x.name for each in marks.values() for x in each}
    electrodes = [x for x in named if x.name not in marked]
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
    if extents[2] < 0.01 * extents[0] or np.median(abs(radii / radius - 1)) > _ROUGHEST:
        raise ValueError(
            f"The points in {path} do not lie on a head. If they are angles, head their "
            "columns with theta and phi; if a flat layout, use one of three dimensions."
        )
    units = (
        x for x in (1, 0.01, 0.001) if _HEAD_RADII[0] < x * radius < _HEAD_RADII[1]
    )
    return next(units, _STANDARD_RADIUS / radius)


def _turn_by_names(electrodes: dict[str, np.ndarray]) -> np.ndarray:
    """Give the quarter turns that make a cap face as the montage with its names does."""
    least, best = _SAME_CAP, 0
    for name in mne.channels.get_builtin_montages():
        standard = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
        if len(pairs := matched(electrodes, standard)) < max(8, len(electrodes) / 2):
            continue
        own = np.array([electrodes[x] for x in pairs])
        theirs = np.array([standard[x] for x in pairs.values()])
        own, theirs = (x - x.mean(axis=0) for x in (own, theirs))
        own, theirs = (x / np.linalg.norm(x) for x in (own, theirs))
        for count in range(4):
            # Seen from above, since the systems tilt the head differently.
            turned = own @ np.linalg.matrix_power(_QUARTER, count)
            if (misfit := np.linalg.norm((turned - theirs)[:, :2])) < least - 1e-3:
                least, best = float(misfit), count
    if best:
        logger.info(
            f"Turning the electrodes by {90 * best} degrees, as their names say"
        )
    return np.linalg.matrix_power(_QUARTER, best)


def _bids_sidecar(path: Path) -> dict[str, Any]:
    sidecar = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    if sidecar == path or not sidecar.is_file():
        return {}
    return read_file(lambda x, verbose: dict(json.loads(read_text(x))), sidecar, "JSON")


def _bids_fiducials(sidecar: dict[str, Any]) -> dict[str, np.ndarray]:
    """Give the landmarks, if they are in the electrodes' frame and unit."""
    for kind in "AnatomicalLandmark", "Fiducials":
        marks = sidecar.get(f"{kind}Coordinates")
        if isinstance(marks, dict) and all(
            sidecar.get(f"{kind}Coordinate{x}") == sidecar.get(f"EEGCoordinate{x}")
            for x in ("System", "Units")
        ):
            return {
                key: np.array(place, float)
                for key, pattern in _FIDUCIALS.items()
                for name, place in marks.items()
                if re.fullmatch(pattern, name, re.IGNORECASE)
            }
    return {}
