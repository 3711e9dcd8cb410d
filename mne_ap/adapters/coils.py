"""The points at which MEG sensors sample the field."""

from functools import cache
from pathlib import Path

import mne
import numpy as np

_ACCURATE = 2  # the level that MNE's forwards use
#: Stands in for a coil that only ``mne.use_coil_def`` knows.
_POINT_MAGNETOMETER = np.array([[1.0, 0, 0, 0, 0, 0, 1]])


@cache
def _read_definitions() -> dict[int, np.ndarray]:
    """Give each coil type's rows of weight, position and normal, from MNE's table."""
    table = (Path(mne.__file__).parent / "data" / "coil_def.dat").read_text("utf-8")
    rows = (line.split() for line in table.splitlines())
    rows = (row for row in rows if row and not row[0].startswith("#"))
    definitions = {}
    for header in rows:
        coil_type, accuracy, count = map(int, header[1:4])
        points = np.array([next(rows) for _ in range(count)], float)
        if accuracy == _ACCURATE:
            definitions[coil_type] = points
    return definitions


def is_standard(channel: dict) -> bool:
    """Tell whether MNE's own table has the sensor's coil."""
    return int(channel["coil_type"]) & 0xFFFF in _read_definitions()


def coil_points(
    channel: dict, to_head: mne.transforms.Transform
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a sensor's weights, and its positions and normals in head coordinates."""
    coil_type = int(channel["coil_type"]) & 0xFFFF  # the rest is the compensation grade
    rows = _read_definitions().get(coil_type, _POINT_MAGNETOMETER)
    origin, axes = channel["loc"][:3], channel["loc"][3:].reshape(3, 3)
    normals = rows[:, 4:] / np.linalg.norm(rows[:, 4:], axis=1, keepdims=True)
    return (
        rows[:, 0],
        mne.transforms.apply_trans(to_head, origin + rows[:, 1:4] @ axes),
        mne.transforms.apply_trans(to_head, normals @ axes, move=False),
    )
