"""The points of a recording that lie on the scalp, checked for unit and frame."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from ...support.messages import listed
from .caps import (
    AXES,
    FEWEST_POINTS,
    landmarks_from_builtin,
    landmarks_from_ten_twenty,
    template_cap,
    with_ten_twenty_names,
)
from .scalp import (
    faces_backward,
    fit_scalp_alone,
    fit_sphere,
    shows_a_head,
    template_sphere,
)

_MOST_POINTS = 10_000  # of a head shape, 3 mm apart; a 3D scanner gives a million
_REACH = 0.3  # m from the middle of a head shape; no point of a head is farther
_STRAY = 0.35  # of the radius, from the points' sphere; the nose's tip is nearer
_BALL = 0.015  # the radii's deviation over their mean, that a stylus's error explains
_ENOUGH_FOR_BALL = 30  # points; a few may lie on a sphere by chance
_NEAR_AXIS = 0.025  # m; the scalp alone places the nasion no better
_SPREAD = 0.075  # m from a cap's electrodes to their mean, typically
_UNITS = {
    "in millimetres: divide them by 1000": 1000.0,
    "in centimetres: divide them by 100": 100.0,
    "in inches: multiply them by 0.0254": 39.4,
    "on a sphere of radius 1, or in decimetres: scale them to a radius of 0.095. Those of "
    "a Neuroscan .cnt file are only a screen layout: call set_montage(None)": 10.5,
    "divided by 100 once too often: multiply them by 100": 0.01,
    "divided by 1000 once too often: multiply them by 1000": 0.001,
}
_LANDMARKS = (
    "Give the montage its nasion, lpa and rpa in the frame of the electrodes "
    "(mne.channels.make_dig_montage), and apply it with set_montage."
)


@dataclass(frozen=True, eq=False)
class ScalpPoints:
    """What is known of a head's shape, in head coordinates."""

    electrodes: dict[str, np.ndarray]
    #: Head-shape points and HPI coils, ``(n, 3)``; a sample of a dense scan.
    shape: np.ndarray
    #: LPA, nasion and RPA; estimated where the recording has no real ones.
    landmarks: np.ndarray
    #: Whether the points lie on an exact sphere, and so say nothing of the shape.
    idealized: bool = False
    #: Whether the landmarks come from matching all electrodes by their 10-20 names.
    by_name: bool = False
    #: Whether the scalp may overrule fiducials in another frame: names confirm which way it
    #: faces, and no MEG sensor's position depends on them.
    self_sufficient: bool = False
    #: Whether the recording's fiducials were in another unit or frame, and left out.
    discarded: bool = False
    #: Whether the electrodes have 10-20 names, and lie as those say.
    ten_twenty: bool = False
    #: Whether the landmarks are the recording's own, and not estimated.
    marked: bool = False

    @property
    def by_site(self) -> dict[str, np.ndarray]:
        """The electrodes, with 10-20 names in place of those of BioSemi's sockets."""
        return with_ten_twenty_names(self.electrodes)

    @property
    def on_scalp(self) -> np.ndarray:
        """The electrodes, and then the head shape."""
        return np.vstack([*self.electrodes.values(), self.shape])


def read_scalp_points(info: mne.Info, eeg: bool, meg: bool = False) -> ScalpPoints:
    """Read the digitization, for a model of ``eeg``, of ``meg`` or of both."""
    digitized = info["dig"] or []
    if frames := {d["coord_frame"] for d in digitized} - {FIFF.FIFFV_COORD_HEAD}:
        raise ValueError(
            f"The digitized points are in the frame {frames.pop()}, not in head "
            f"coordinates. {_LANDMARKS}"
        )

    def of_kind(*kinds: int) -> np.ndarray:
        found = np.reshape([d["r"] for d in digitized if d["kind"] in kinds], (-1, 3))
        return found[_is_placed(found)].astype(float)

    electrodes = _read_electrodes(info, eeg)
    shape = of_kind(FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_HPI)
    if not electrodes:  # picking MEG channels leaves the cap's points behind
        shape = np.vstack([shape, of_kind(FIFF.FIFFV_POINT_EEG)])
    if len(shape) > _MOST_POINTS:
        shape = np.random.default_rng(0).permutation(shape)[:_MOST_POINTS]
    cap = np.reshape(list(electrodes.values()), (-1, 3))
    marked = {
        d["ident"]: d["r"] for d in digitized if d["kind"] == FIFF.FIFFV_POINT_CARDINAL
    }
    landmarks = np.array([marked.get(i, [np.nan] * 3) for i in (1, 2, 3)], float)
    if not marked:
        landmarks = _landmarks_from_coils(of_kind(FIFF.FIFFV_POINT_HPI))
    given, measured = landmarks, bool(_is_placed(landmarks).all())
    points = np.vstack([cap, shape])
    if len(points) < FEWEST_POINTS and (eeg or not measured):
        raise ValueError(
            f"Fitting the template takes {FEWEST_POINTS} points on the scalp or, for "
            f"MEG, three fiducials; info has {len(points)} points. Add the head shape "
            "or a montage, or use mne.make_sphere_model."
        )

    for what, group in (("electrodes", cap), ("head-shape points", shape)):
        if len(group) >= FEWEST_POINTS:
            _check_unit(group, what)
    if len(points) < FEWEST_POINTS:
        _check_landmarks(landmarks)
        return ScalpPoints(electrodes, shape, landmarks)
    points = without_strays(points)
    if np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[2] < 1e-3:
        raise ValueError(
            "The positions lie in one plane, like a layout made for plotting. Set a "
            "three-dimensional montage, as from mne.channels.make_standard_montage."
        )

    if not eeg:
        _check_not_phantom(of_kind(FIFF.FIFFV_POINT_EXTRA))
    by_site = with_ten_twenty_names(electrodes)
    ten_twenty = landmarks_from_ten_twenty(by_site)
    named = landmarks_from_builtin(by_site) if ten_twenty is None else ten_twenty
    self_sufficient, discarded = named is not None and not meg, False
    if measured:
        try:
            _check_landmarks(landmarks)
        except ValueError:
            # In another unit, they cannot be in the frame of the electrodes.
            if not self_sufficient and (meg or _in_metres(landmarks)):
                raise
            measured, discarded = False, True
    centre, radius = fit_sphere(points)
    _check_upright(points, radius, named is not None)
    idealized = bool(np.linalg.norm(points - centre, axis=1).std() < 0.005 * radius)
    # Where a montage has none, MNE makes up three at one distance from the origin.
    made_up = not measured or np.ptp(np.linalg.norm(landmarks, axis=1)) < 1e-5
    by_name = ten_twenty is not None and bool(made_up or idealized)
    # The origin of a head frame lies between the ears, well below the scalp's centre.
    head_frame = centre[2] >= radius / 4
    if named is not None and (by_name or (made_up and not (idealized and head_frame))):
        landmarks = named
    elif made_up and shows_a_head(points):
        _check_top(points, centre)
        landmarks = _landmarks_from_scalp(points, head_frame)
    elif not measured or (made_up and not head_frame):
        _check_top(points, centre)
        own_centre, own_radius = template_sphere()
        landmarks = (
            template_cap().landmarks - own_centre
        ) * radius / own_radius + centre
    return ScalpPoints(
        electrodes,
        shape,
        landmarks,
        idealized,
        by_name,
        self_sufficient,
        discarded,
        ten_twenty is not None,
        measured and landmarks is given,
    )


def without_strays(points: np.ndarray) -> np.ndarray:
    """Leave out the slips of a stylus, which would decide a sphere or an extent."""
    kept = np.linalg.norm(points - np.median(points, axis=0), axis=1) < _REACH
    for _ in range(2):
        centre, radius = fit_sphere(points[kept])
        kept &= np.abs(np.linalg.norm(points - centre, axis=1) / radius - 1) < _STRAY
        if kept.sum() < max(FEWEST_POINTS, len(points) / 2):
            return points
    return points[kept]


def _landmarks_from_coils(coils: np.ndarray) -> np.ndarray:
    """Give the head coils if they lie on the axes: CTF labs put them on the fiducials."""
    if len(coils) == 3:
        landmarks = coils[np.argsort(coils[:, 0])]
        if _on_axes(landmarks):
            return landmarks
    return np.full((3, 3), np.nan)


def _landmarks_from_scalp(points: np.ndarray, head_frame: bool) -> np.ndarray:
    if faces_backward(points, scalp := fit_scalp_alone(points)):
        raise ValueError(
            f"The points have no fiducials, and seem to face backward. {AXES} {_LANDMARKS}"
        )
    landmarks = scalp.landmarks
    if head_frame and np.linalg.norm(landmarks[1, ::2]) < _NEAR_AXIS:
        landmarks[1, ::2] = 0.0  # the nasion was on the y axis, before it was dropped
    return landmarks


def _is_placed(points: np.ndarray) -> np.ndarray:
    return np.isfinite(points).all(axis=-1) & points.any(axis=-1)


def _read_electrodes(info: mne.Info, required: bool) -> dict[str, np.ndarray]:
    channels = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]
    found = {ch["ch_name"]: ch["loc"][:3] for ch in channels}
    placed = {name: place for name, place in found.items() if _is_placed(place)}
    if required and not placed:
        raise ValueError(
            "The electrodes have no positions. Call set_montage first, with your "
            "digitization or one of mne.channels.get_builtin_montages()."
        )
    if required and (lost := set(found) - set(placed) - set(info["bads"])):
        raise ValueError(
            f"These EEG channels have no position: {listed(lost)}. Add them to the "
            "montage, mark them as bad, or give them their true type (such as eog)."
        )
    return placed


def _spread(points: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))


def _in_metres(points: np.ndarray, least: float = 0.015) -> bool:
    return least < _spread(points) < 0.25


def _check_unit(points: np.ndarray, what: str) -> None:
    # A head shape may be a patch, such as the nose alone.
    if _in_metres(points, 0.003) if what.startswith("head") else _in_metres(points):
        return
    if not (spread := _spread(points)):
        raise ValueError(f"Most {what} are at one point. Set the montage again.")
    cause = min(_UNITS, key=lambda name: abs(np.log(spread / _SPREAD / _UNITS[name])))
    raise ValueError(
        f"The {what} lie about {spread:.2g} m from their middle, where a head gives "
        f"{_SPREAD} m. MNE takes metres, and these were probably {cause}."
    )


def _on_axes(landmarks: np.ndarray) -> bool:
    directions = landmarks / np.linalg.norm(landmarks, axis=1, keepdims=True)
    return bool(np.abs(directions - [[-1, 0, 0], [0, 1, 0], [1, 0, 0]]).max() <= 0.25)


def _check_landmarks(landmarks: np.ndarray) -> None:
    _check_unit(landmarks, "fiducials")
    if not _on_axes(landmarks):
        raise ValueError(
            "The fiducials are not on the axes of the head frame, so the points are "
            f"probably in the MRI's or the digitizer's. {AXES} Make the montage with "
            'coord_frame="unknown", and set_montage will move it.'
        )


def _check_not_phantom(shape: np.ndarray) -> None:
    if len(shape) < _ENOUGH_FOR_BALL:
        return
    centre, radius = fit_sphere(shape := without_strays(shape))
    radii = np.linalg.norm(shape - centre, axis=1)
    if radii.std() < _BALL * radius and np.ptp(shape, axis=0).min() > 0.75 * radius:
        raise ValueError(
            f"The head shape is a sphere of radius {1000 * radius:.0f} mm, as a phantom's "
            "is. The template does not fit one: use mne.make_sphere_model."
        )


def _check_upright(points: np.ndarray, radius: float, named: bool) -> None:
    width, length, _ = np.ptp(points, axis=0)
    inner_width, inner_length, _ = np.ptp(np.sort(points, axis=0)[1:-1], axis=0)
    wide = width > 1.1 * length > 1.5 * radius and inner_width > 1.05 * inner_length
    if wide and not named:
        raise ValueError(
            "The head is wider than it is long, so the points are probably in another "
            f"frame (EEGLAB's and CTF's x points to the nose). {AXES}"
        )
    if np.median(points[:, 2]) < -0.03:
        raise ValueError(
            "The head is upside down, so lpa and rpa are swapped, or z has the wrong "
            f"sign. {AXES}"
        )


def _check_top(points: np.ndarray, centre: np.ndarray) -> None:
    """Refuse points without fiducials unless their axes can be trusted."""
    up = points.mean(axis=0) - centre
    if up[2] < np.linalg.norm(up) / 2:
        raise ValueError(
            "The points have no fiducials, and do not lie like an upright head. They "
            f"are probably in another frame. {AXES} {_LANDMARKS}"
        )
