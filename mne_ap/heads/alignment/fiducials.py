"""Fiducials that the rest of a digitization contradicts, though it can be fitted.

Nothing else fixes the template's tilt, so it follows a wrong nasion without a worse fit.
"""

from typing import NamedTuple

import numpy as np

from .caps import landmarks_from_ten_twenty, landmarks_of_copy
from .points import ScalpPoints, without_strays
from .scalp import fit_scalp_alone, shows_a_head

FIDUCIALS = ("lpa", "nasion", "rpa")
FARTHEST_EAR = 0.035  # m; the conventions for ear points differ by 2 cm
_FARTHEST_NASION = 0.025  # m; sound ones lie within 14 mm by names, 20 by the scalp
_FARTHEST_IN_COPY = 0.015  # m from a montage's own fiducial
_NASION_RISE = 0.005  # m; other heads have theirs from 0 to 12 mm above fsaverage's
_TILT = np.radians(20)  # wide, since a wrong nasion tilts the head frame itself
_FEWEST, _ENOUGH = 30, 400  # points: fewer show no tilt, and more tell no more


class Expected(NamedTuple):
    """Where LPA, nasion and RPA should be."""

    places: np.ndarray
    #: How far (m) each may be from there.
    limits: np.ndarray
    #: What says so, for a message.
    witness: str


def expected_fiducials(points: ScalpPoints, scale: float) -> Expected | None:
    """Ask the electrodes' names, or else the scalp's shape; None if neither tells."""
    witness = "the electrodes' names"
    if points.ten_twenty:
        places = landmarks_from_ten_twenty(points.by_site)
    elif (places := landmarks_of_copy(points.by_site)) is not None:
        return Expected(places, np.full(3, scale * _FARTHEST_IN_COPY), witness)
    else:
        places, witness = _from_scalp(points.on_scalp), "the points on the scalp"
    if places is None:
        return None
    places = places + np.outer([0, 1, 0], [0, 0, scale * _NASION_RISE])
    limits = scale * np.array([FARTHEST_EAR, _FARTHEST_NASION, FARTHEST_EAR])
    return Expected(places, limits, witness)


def _from_scalp(points: np.ndarray) -> np.ndarray | None:
    if len(points) < _FEWEST or not shows_a_head(near := without_strays(points)):
        return None
    return fit_scalp_alone(near[:: 1 + len(near) // _ENOUGH], _TILT).landmarks
