"""The size and position in which fsaverage's scalp fits a recording's points."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import mne.transforms
import numpy as np
from mne.utils import logger

from ...adapters.sensors.names import parts
from ...solver.offgrid.skull_depth import ClosedSurface
from ...support.messages import listed, warn
from ..fsaverage import (
    SCALES,
    head_to_mri,
    read_landmarks,
    read_shipped_surface,
)
from .caps import FEWEST_POINTS, template_cap
from .fiducials import FARTHEST_EAR, FIDUCIALS, expected_fiducials
from .points import ScalpPoints, without_strays
from .scalp import (
    Anchors,
    ScalpFit,
    faces_backward,
    fit_scalp_alone,
    fit_three_axes,
    nearest_on_scalp,
    shows_a_head,
)

_CHILD = 0.8  # a head of 47 cm round, as at 18 months
_STRAY = 0.025  # m from the scalp: a slip of the stylus, left out of the fit
_FARTHEST_START, _FARTHEST_END = 0.02, 0.012  # m, median distance to the scalp
_DEEPEST_NASION = 0.02  # m before or behind where the scalp puts it
_POOR_FIT = 0.006  # m, median; good digitizations give about 2 mm
_LOOK = "Check the result with mne.viz.plot_alignment."
_STEPS = 60
_NASION = 10.0  # its weight: no other point fixes how far the head is tilted
#: The deviations (m) that three axes allow: the nasion, an ear, and the cap as a whole.
_NASION_SLACK, _EAR_SLACK, _CAP_SLACK = 0.002, 0.05, 0.003


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where the scaled template lies in a recording."""

    #: Width, length and height over fsaverage's, in whole percent: they name the subject.
    scales: np.ndarray
    trans: mne.transforms.Transform
    #: The fiducials that the scalp overruled.
    overruled: tuple[str, ...] = ()

    @property
    def scale(self) -> float:
        """The head's size over fsaverage's."""
        return round(float(np.cbrt(self.scales.prod())), 2)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Give the distance (m) of head positions above the scalp."""
        scalp, triangles = read_shipped_surface("head")
        in_mri = mne.transforms.apply_trans(self.trans, points)
        return -ClosedSurface(self.scales * scalp, triangles).depth(in_mri)


def coregister(points: ScalpPoints) -> Alignment:
    """Match the landmarks, and then the scalp by iterated closest points."""
    if len(points.on_scalp) < FEWEST_POINTS:
        # Scaled by its ear points, the skull comes out a tenth too small.
        return _rounded(
            *_matched(read_landmarks(), points.landmarks, None, scale=False)
        )
    scalp = _trusted_scalp(points)
    try:
        found = _fit(points)
    except ValueError:
        if scalp is None or not (mended := _overrule(points, scalp)):
            raise
        found = mended
    else:
        if scalp is not None and not _has_sound_nasion(points, scalp):
            found = _overrule(points, scalp) or found
    if not SCALES[0] <= found.scale <= SCALES[1]:
        raise ValueError(
            f"The head would be {found.scale:.2f} times the size of an adult's. The "
            "positions probably have the wrong unit, or a montage's head_size was given "
            "as a diameter: it is a radius, about 0.095 m."
        )
    return found


def free_proportions(found: Alignment, points: ScalpPoints) -> Alignment:
    """Give each axis its own scale, if the points show the head's proportions."""
    if len(points.on_scalp) < FEWEST_POINTS:
        return found
    near = points.on_scalp[np.abs(found.heights(points.on_scalp)) < _STRAY]
    if not (points.ten_twenty or shows_a_head(near)):
        return found
    sound = [name not in found.overruled for name in FIDUCIALS]
    nasion = _EAR_SLACK if points.idealized else _NASION_SLACK  # a sphere has none
    places, targets = points.landmarks[sound], read_landmarks()[sound]
    slack = np.array([_EAR_SLACK, nasion, _EAR_SLACK])[sound]
    if points.ten_twenty:
        cap = template_cap().electrodes
        electrodes = points.by_site
        names = [name for name in electrodes if parts(name)[0] in cap]
        namesakes = [cap[parts(name)[0]] for name in names]
        places = np.vstack([places, [electrodes[name] for name in names]])
        targets = np.vstack(
            [targets, mne.transforms.apply_trans(head_to_mri(), namesakes)]
        )
        # A cap slips as a whole, so all its electrodes count as one point.
        slack = np.r_[slack, np.full(len(names), _CAP_SLACK * len(names) ** 0.5)]
    to_mri, scales = fit_three_axes(
        near, found.trans["trans"], found.scale, Anchors(places, targets, slack)
    )
    trans = mne.Transform("head", "mri", to_mri)
    return replace(found, scales=scales.clip(*SCALES).round(2), trans=trans)


def _fit(points: ScalpPoints) -> Alignment:
    """Fit landmarks and scalp together, and refuse them if they disagree."""
    on_scalp = points.on_scalp
    found = _rounded(*_by_landmarks(points))
    _check_distance(found, on_scalp, _FARTHEST_START)
    if not (points.idealized and points.by_name):  # names beat a false shape
        found = _fit_scalp(points, found)
    _check_distance(found, on_scalp, _FARTHEST_END)
    if (off := _offsets(found, points.landmarks).max()) > FARTHEST_EAR:
        raise ValueError(
            f"With the scalp fitted, a fiducial is {1000 * off:.0f} mm from the "
            "template's. The points are probably in another frame than the fiducials "
            "(the MRI's, or a sphere's), or a fiducial was digitized in the wrong place."
        )
    return found


def _offsets(found: Alignment, landmarks: np.ndarray) -> np.ndarray:
    in_mri = mne.transforms.apply_trans(found.trans, landmarks) / found.scale
    return np.linalg.norm(in_mri - read_landmarks(), axis=1)


def _trusted_scalp(points: ScalpPoints) -> ScalpFit | None:
    """Fit the scalp alone, if it is good enough to judge the fiducials by."""
    if points.by_name or not shows_a_head(near := without_strays(points.on_scalp)):
        return None
    scalp = fit_scalp_alone(near)
    poor = scalp.misfit > _POOR_FIT * scalp.scale or faces_backward(near, scalp)
    return None if poor else scalp


def _has_sound_nasion(points: ScalpPoints, scalp: ScalpFit) -> bool:
    off = (points.landmarks[1] - scalp.landmarks[1]) / scalp.scale
    return bool(np.linalg.norm(off) < FARTHEST_EAR and abs(off[1]) < _DEEPEST_NASION)


def _overrule(points: ScalpPoints, scalp: ScalpFit) -> Alignment | None:
    """Fit with the landmarks that the scalp shows; None if the frames may differ."""
    landmarks = scalp.landmarks.copy()
    if sound_nasion := _has_sound_nasion(points, scalp):
        landmarks[1] = points.landmarks[1]
    found = _fit(replace(points, landmarks=landmarks))
    wrong = _offsets(found, points.landmarks) > FARTHEST_EAR
    wrong[1] = not sound_nasion
    afloat = np.abs(found.heights(points.landmarks)).max() > _DEEPEST_NASION
    if wrong.all() and afloat and not points.self_sufficient:
        return None
    return replace(found, overruled=tuple(np.compress(wrong, FIDUCIALS).tolist()))


def _matched(
    own: np.ndarray, targets: np.ndarray, weights: Any, scale: bool = True
) -> tuple[float, np.ndarray]:
    """Lay points of the template on others: its scale, and the affine to its MRI."""
    to_head = mne.coreg.fit_matched_points(own, targets, scale=scale, weights=weights)
    size = np.cbrt(np.linalg.det(to_head))
    return size, np.diag([size, size, size, 1]) @ np.linalg.inv(to_head)


def _by_landmarks(points: ScalpPoints) -> tuple[float, np.ndarray]:
    return _matched(read_landmarks(), points.landmarks, [1, _NASION, 1])


def _rounded(scale: float, to_mri: np.ndarray) -> Alignment:
    return Alignment(np.full(3, round(scale, 2)), mne.Transform("head", "mri", to_mri))


def _fit_scalp(points: ScalpPoints, start: Alignment) -> Alignment:
    """Iterate as ``mne.coreg.Coregistration`` does, which builds a tree at each step."""
    # Labs put the ear points up to 2 cm apart, so a real head shape overrules them.
    # A sphere fits equally well however it is turned, and needs them.
    ears = _NASION if points.idealized else 0.2
    found, landmarks = start, read_landmarks()
    for stray in (2 * _STRAY, _STRAY):
        near = points.on_scalp[np.abs(found.heights(points.on_scalp)) < stray]
        weights = np.r_[np.ones(len(near)), ears, _NASION, ears]
        scale, to_mri = _by_landmarks(points)
        for _ in range(_STEPS):
            own = nearest_on_scalp(mne.transforms.apply_trans(to_mri, near) / scale)[0]
            scale, to_mri = _matched(
                np.r_[own, landmarks], np.r_[near, points.landmarks], weights
            )
        found = _rounded(scale, to_mri)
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


def _warn_of_misplaced(found: Alignment, points: ScalpPoints) -> None:
    """Name the fiducials that are doubtful, but not so surely wrong as to be left out."""
    if not points.marked or not (expected := expected_fiducials(points, found.scale)):
        return
    offsets = np.linalg.norm(points.landmarks - expected.places, axis=1)
    for i in np.flatnonzero(offsets > expected.limits):
        if FIDUCIALS[i] not in found.overruled:
            place = ", ".join(str(round(1000 * x)) for x in expected.places[i])
            warn(
                f"The {FIDUCIALS[i]} is {1000 * offsets[i]:.0f} mm from where "
                f"{expected.witness} put it, at ({place}) mm in head coordinates. A "
                "misplaced fiducial tilts the template, so MNI coordinates and regions "
                "may be off by half as much. Correct that point in the digitization or, "
                f"for EEG alone, set a standard montage. {_LOOK}"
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
    if points.discarded:
        warn(
            "The fiducials are in another unit or frame than the electrodes, so the "
            f"template is placed by the electrodes alone. {_LOOK}"
        )
    if found.overruled:
        warn(
            f"These fiducials are far from where the scalp's shape puts them, and are "
            f"left out: {listed(found.overruled)}. {_LOOK}"
        )
    _warn_of_misplaced(found, points)
    if found.scale < _CHILD:
        warn(
            f"The head is {found.scale:.2f} times the size of the template, whose anatomy "
            "and skull are an adult's. An infant's differ, so depths and regions are "
            "rough: prefer a forward on mne.datasets.fetch_infant_template. If this is "
            "an adult, check the montage's head_size."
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
