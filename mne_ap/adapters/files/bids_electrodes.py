"""The electrodes of a recording in a BIDS dataset, and their coordinate system."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .bids import find_sidecars, is_in_bids, read_json
from .electrode_tables import fiducial_named

_SPACE = re.compile(r"space-[^_]+")
#: The axes of the coordinate systems that BIDS names. Those of templates are all RAS.
_SYSTEMS = {
    "ALS": r"als|ctf|eeglab(-hj)?|4dbti|kityokogawa",
    "RAS": r"ras|captrak|elektaneuromag|neuromagelektamegin|chietiitab|acpc|scanras|"
    r"talairach|(mni|icbm|ixi|nihpd|oasis|uncinfant|fsaverage|fslr)\w*",
    "LPS": r"lps",
}


def bids_electrodes(path: Path) -> Path | None:
    """Find the table of an EEG recording's electrodes.

    It is read anew: without fiducials, MNE takes any system's axes for its own.
    """
    if not (is_in_bids(path) and path.stem.endswith("eeg")):
        return None
    # A table may name its coordinate system, which the recording's name does not.
    spaces = {
        space
        for folder in path.absolute().parents[:4]
        for table in folder.glob("*electrodes.tsv")
        for space in _SPACE.findall(table.name)
    }
    in_any_space = path.with_name("_".join([*spaces, path.name]))
    tables = find_sidecars(in_any_space, "electrodes.tsv")
    nearest = sorted(table for table in tables if table.parent == tables[0].parent)
    return max(nearest, key=lambda x: _SPACE.sub("", x.name).count("-"), default=None)


def read_coordsystem(table: Path) -> dict[str, Any]:
    """Merge the ``coordsystem.json`` files that apply to a table of electrodes.

    The result is empty for a table that is not named as in BIDS.
    """
    if not table.name.endswith("electrodes.tsv"):
        return {}
    fields: dict[str, Any] = {}
    for space in _SPACE.findall(table.name):
        fields["EEGCoordinateSystem"] = space.removeprefix("space-")
    for sidecar in reversed(find_sidecars(table, "coordsystem.json")):
        # Outside a dataset, the folders above have nothing to do with the table.
        if sidecar.parent == table.absolute().parent or _is_in_dataset(sidecar):
            fields |= read_json(sidecar)
    return fields


def stated_axes(coordsystem: dict[str, Any]) -> str | None:
    """Return the axes that a coordinate system has by its name, or None if it has none.

    A description counts if it is just such a name, or starts as in "ALS orientation".
    Other prose may name the system from which the positions were converted.
    """
    description = str(coordsystem.get("EEGCoordinateSystemDescription", "")).strip(" .")
    described = re.sub(
        r" (orientation\b.*|coordinates?( system)?)$", "", description.lower()
    )
    for name in str(coordsystem.get("EEGCoordinateSystem")).lower(), described:
        for axes, pattern in _SYSTEMS.items():
            if re.fullmatch(pattern, name):
                return axes
    return None


def stated_fiducials(coordsystem: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the landmarks, if they are in the electrodes' frame and unit."""
    for kind in "AnatomicalLandmark", "Fiducials":
        landmarks = coordsystem.get(f"{kind}Coordinates")
        is_comparable = all(
            coordsystem.get(f"{kind}Coordinate{x}")
            == coordsystem.get(f"EEGCoordinate{x}")
            for x in ("System", "Units")
        )
        if isinstance(landmarks, dict) and is_comparable:
            return {
                fiducial_named(name): np.array(place, float)
                for name, place in landmarks.items()
                if fiducial_named(name)
            }
    return {}


def _is_in_dataset(path: Path) -> bool:
    return any((x / "dataset_description.json").is_file() for x in path.parents)
