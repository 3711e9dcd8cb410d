"""The size and position in which fsaverage's scalp fits a recording's points."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.utils import logger

from ..solver.offgrid.skull_depth import ClosedSurface
from ..support.messages import listed, warn
from .anatomy import write_scalp
from .fsaverage import dense_scalp, read_landmarks, read_shipped_surface
from .points import FEWEST_POINTS, ScalpPoints

_SCALES = (0.55, 1.3)  # from a newborn's head to well beyond the largest adult's
_STRAY = 0.025  # m from the scalp: a slip of the stylus, left out of the fit
_FARTHEST_START, _FARTHEST_END = 0.02, 0.012  # m, median distance to the scalp
_FARTHEST_EAR = 0.035  # m; the conventions for ear points differ by 2 cm
_POOR_FIT = 0.006  # m, median; good digitizations give about 2 mm
_STEPS = 60
_NASION = 10.0  # its weight: no other point fixes how far the head is tilted


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where the scaled template lies in a recording."""

    #: The head's size over fsaverage's, in whole percent so that heads share a cache.
    scale: float
    trans: mne.transforms.Transform

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Give the distance (m) of head positions above the scalp."""
        scalp, triangles = read_shipped_surface("head")
        in_mri = mne.transforms.apply_trans(self.trans, points)
        return -ClosedSurface(self.scale * scalp, triangles).depth(in_mri)


def coregister(points: ScalpPoints) -> Alignment:
    """Match the landmarks, and then the scalp by iterated closest points."""
    on_scalp = points.on_scalp
    with tempfile.TemporaryDirectory() as place, mne.use_log_level("error"):
        (folder := Path(place) / "scalp" / "bem").mkdir(parents=True)
        write_scalp(folder / "scalp-head.fif", *dense_scalp())
        coreg = _start(points.landmarks, on_scalp[:0], place)
        if len(on_scalp) < FEWEST_POINTS:
            # Scaled by its ear points, the skull comes out a tenth too small.
            return _current(coreg.reset().set_scale_mode(None).fit_fiducials(1, 1, 1))
        found = _current(coreg)
        _check_distance(found, on_scalp, _FARTHEST_START)
        if not (points.idealized and points.by_name):  # names beat a false shape
            found = _fit_scalp(points, found, place)
    _check_distance(found, on_scalp, _FARTHEST_END)
    landmarks = mne.transforms.apply_trans(found.trans, points.landmarks) / found.scale
    if (
        off := np.linalg.norm(landmarks - read_landmarks(), axis=1).max()
    ) > _FARTHEST_EAR:
        raise ValueError(
            f"With the scalp fitted, a fiducial is {1000 * off:.0f} mm from the "
            "template's. The points are probably in another frame than the fiducials "
            "(the MRI's, or a sphere's), or a fiducial was digitized in the wrong place."
        )
    if not _SCALES[0] <= found.scale <= _SCALES[1]:
        raise ValueError(
            f"The head would be {found.scale:.2f} times the size of an adult's. The "
            "positions probably have the wrong unit, or a montage's head_size was given "
            "as a diameter: it is a radius, about 0.095 m."
        )
    return found


def _start(
    landmarks: np.ndarray, on_scalp: np.ndarray, subjects_dir: str
) -> mne.coreg.Coregistration:
    names = ("lpa", "nasion", "rpa")
    # The estimated landmarks are off the axes, so set_montage must not move them.
    montage = mne.channels.make_dig_montage(
        **dict(zip(names, landmarks, strict=True)), hsp=on_scalp, coord_frame="head"
    )
    info = mne.create_info(1, 1.0).set_montage(montage)
    own = dict(zip(names, read_landmarks(), strict=True))
    coreg = mne.coreg.Coregistration(info, "scalp", subjects_dir, own)
    return coreg.set_scale_mode("uniform").set_fid_match("matched").fit_fiducials()


def _current(coreg: mne.coreg.Coregistration) -> Alignment:
    return Alignment(round(float(coreg.scale[0]), 2), coreg.trans)


def _fit_scalp(points: ScalpPoints, start: Alignment, subjects_dir: str) -> Alignment:
    # Labs put the ear points up to 2 cm apart, so a real head shape overrules them.
    # A sphere fits equally well however it is turned, and needs them.
    ears = _NASION if points.idealized else 0.2
    found = start
    for stray in (2 * _STRAY, _STRAY):
        near = points.on_scalp[np.abs(found.heights(points.on_scalp)) < stray]
        coreg = _start(points.landmarks, near, subjects_dir)
        # One step a call: MNE would stop while the points are still sliding.
        for _ in range(_STEPS):
            coreg.fit_icp(1, lpa_weight=ears, nasion_weight=_NASION, rpa_weight=ears)
        found = _current(coreg)
        if np.abs(found.heights(near)).max() < _STRAY:
            break
    return found


def _check_distance(found: Alignment, points: np.ndarray, most: float) -> None:
    heights = found.heights(points)
    if (distance := np.median(np.abs(heights))) > most * found.scale:
        raise ValueError(
            f"The points lie a median of {1000 * distance:.0f} mm from the template's "
            "scalp. They are probably in another frame or unit than the fiducials (the "
            "MRI's, or one with other axes), or lpa and rpa are swapped. Look at them "
            "with info.get_montage().plot(kind='3d')."
        )


def report_distances(
    found: Alignment, points: ScalpPoints, bads: list[str]
) -> np.ndarray:
    """Log how well the scalp fits; give the electrodes' distances, or else the shape's."""
    if len(points.on_scalp) < FEWEST_POINTS:
        warn(
            "There is no head shape, so the template keeps an adult's size and is "
            "placed by the three fiducials alone. MNI coordinates and regions may "
            "be off by 2 cm or more."
        )
    cap = np.reshape(list(points.electrodes.values()), (-1, 3))
    measured, what = (cap, "electrodes") if len(cap) else (points.shape, "head points")
    if not len(measured):
        return np.empty(0)
    distances = np.abs(found.heights(measured))
    logger.info(
        f"Template scaled by {found.scale:.2f}. The {len(measured)} {what} lie a median "
        f"of {1000 * np.median(distances):.1f} mm from its scalp, and at most "
        f"{1000 * distances.max():.1f} mm"
    )
    each = zip(points.electrodes, distances, strict=False)
    far = {name for name, distance in each if distance > _STRAY} - set(bads)
    # The lowest rows of an idealized cap float beside the neck, and MNE projects them.
    if far and not points.idealized:
        warn(
            f"These electrodes are over {1000 * _STRAY:.0f} mm from the template's scalp: "
            f"{listed(far)}. Check their positions, or mark them as bad."
        )
    if np.median(distances) > _POOR_FIT and not points.idealized:
        warn(
            f"The {what} lie a median of {1000 * np.median(distances):.0f} mm from the "
            "template's scalp, which is a poor fit. Look at mne.viz.plot_alignment."
        )
    return distances
