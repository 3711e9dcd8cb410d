"""The points of a recording that lie on the scalp, checked for unit and frame."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from ..support.messages import listed
from .fsaverage import SHIPPED, read_landmarks, ten_five_montage

#: Fewer points than this do not show a head's size.
FEWEST_POINTS = 8
_SPREAD = 0.075  # m from a cap's electrodes to their mean, typically
_UNITS = {
    "in millimetres: divide them by 1000": 1000.0,
    "in centimetres: divide them by 100": 100.0,
    "in inches: multiply them by 0.0254": 39.4,
    "on a sphere of radius 1, or in decimetres: scale them to a radius of 0.095": 10.5,
    "divided by 100 once too often: multiply them by 100": 0.01,
    "divided by 1000 once too often: multiply them by 1000": 0.001,
}
_MOST_TURNED = 35.0  # degrees; the standard montages differ by up to 15
_AXES = "In MNE's head frame x points to the right ear, y to the nose and z up."
_LANDMARKS = (
    "Give the montage its nasion, lpa and rpa in the frame of the electrodes "
    "(mne.channels.make_dig_montage), and apply it with set_montage."
)


@dataclass(frozen=True, eq=False)
class ScalpPoints:
    """What is known of a head's shape, in head coordinates."""

    electrodes: dict[str, np.ndarray]
    #: Head-shape points and HPI coils, ``(n, 3)``.
    shape: np.ndarray
    #: LPA, nasion and RPA; estimated where the recording has no real ones.
    landmarks: np.ndarray
    #: Whether the points lie on an exact sphere, and so say nothing of the shape.
    idealized: bool = False
    #: Whether the landmarks come from matching all electrodes by their 10-20 names.
    by_name: bool = False

    @property
    def on_scalp(self) -> np.ndarray:
        """The electrodes, and then the head shape."""
        return np.vstack([*self.electrodes.values(), self.shape])


def read_scalp_points(info: mne.Info, eeg: bool) -> ScalpPoints:
    """Read the digitization; with ``eeg``, each good electrode must have a place."""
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
    cap = np.reshape(list(electrodes.values()), (-1, 3))
    marked = {
        d["ident"]: d["r"] for d in digitized if d["kind"] == FIFF.FIFFV_POINT_CARDINAL
    }
    landmarks = np.array([marked.get(i, [np.nan] * 3) for i in (1, 2, 3)], float)
    measured = bool(_is_placed(landmarks).all())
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
    if measured:
        _check_unit(landmarks, "fiducials")
        _check_landmarks(landmarks)
    if len(points) < FEWEST_POINTS:
        return ScalpPoints(electrodes, shape, landmarks)
    if np.linalg.svd(points - points.mean(axis=0))[1][2] < 1e-3:
        raise ValueError(
            "The positions lie in one plane, like a layout made for plotting. Set a "
            "three-dimensional montage, as from mne.channels.make_standard_montage."
        )

    centre, radius = _fit_sphere(points)
    idealized = bool(np.linalg.norm(points - centre, axis=1).std() < 0.005 * radius)
    by_name = _landmarks_from_names(electrodes)
    width, length, _ = np.ptp(points, axis=0)
    if by_name is None and width > 1.1 * length > 1.5 * radius:
        raise ValueError(
            "The head is wider than it is long, so the points are probably in another "
            f"frame (EEGLAB's and CTF's x points to the nose). {_AXES}"
        )
    if np.median(points[:, 2]) < -0.03:
        raise ValueError(
            "The head is upside down, so lpa and rpa are swapped, or z has the wrong "
            f"sign. {_AXES}"
        )
    # Where a montage has none, MNE makes up three at one distance from the origin.
    made_up = not measured or np.ptp(np.linalg.norm(landmarks, axis=1)) < 1e-5
    if by_name is not None and (made_up or idealized):
        return ScalpPoints(electrodes, shape, by_name, idealized, by_name=True)
    if not measured or (made_up and centre[2] < radius / 4):
        landmarks = _landmarks_from_sphere(points, centre, radius)
    return ScalpPoints(electrodes, shape, landmarks, idealized)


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


def _check_unit(points: np.ndarray, what: str) -> None:
    spread = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    # A head shape may be a patch, such as the nose alone.
    if (0.003 if what.startswith("head") else 0.015) < spread < 0.25:
        return
    if not spread:
        raise ValueError(f"Most {what} are at one point. Set the montage again.")
    cause = min(_UNITS, key=lambda name: abs(np.log(spread / _SPREAD / _UNITS[name])))
    raise ValueError(
        f"The {what} lie about {spread:.2g} m from their middle, where a head gives "
        f"{_SPREAD} m. MNE takes metres, and these were probably {cause}."
    )


def _check_landmarks(landmarks: np.ndarray) -> None:
    directions = landmarks / np.linalg.norm(landmarks, axis=1, keepdims=True)
    if np.abs(directions - [[-1, 0, 0], [0, 1, 0], [1, 0, 0]]).max() > 0.25:
        raise ValueError(
            "The fiducials are not on the axes of the head frame, so the points are "
            f"probably in the MRI's or the digitizer's. {_AXES} Make the montage with "
            'coord_frame="unknown", and set_montage will move it.'
        )


def _fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.square(points).sum(axis=1), rcond=None)[0][:3]
    return centre, np.linalg.norm(points - centre, axis=1).mean()


@cache
def _template_cap() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give the 10-05 electrodes by lower-case name, and the landmarks, in head frame."""
    to_mri = mne.read_trans(SHIPPED / "fsaverage-trans.fif", verbose=False)
    to_head = mne.transforms.invert_transform(to_mri)
    places = ten_five_montage().get_positions()["ch_pos"]
    cap = {
        name.lower(): mne.transforms.apply_trans(to_head, place)
        for name, place in places.items()
    }
    return cap, mne.transforms.apply_trans(to_head, read_landmarks())


def _landmarks_from_names(electrodes: dict[str, np.ndarray]) -> np.ndarray | None:
    """Lay the template's 10-05 cap on its namesakes; refuse a turned or mirrored one."""
    cap, landmarks = _template_cap()
    names = [name for name in electrodes if name.lower() in cap]
    # Caps numbered A1, ..., C32 share a few names with the 10-05 system by chance.
    if len(names) < max(FEWEST_POINTS, len(electrodes) / 2):
        return None
    own = np.array([electrodes[name] for name in names])
    standard = np.array([cap[name.lower()] for name in names])
    own_mean, standard_mean = own.mean(axis=0), standard.mean(axis=0)
    own, standard = own - own_mean, standard - standard_mean
    if np.linalg.svd(standard)[1][2] < 0.03:  # a strip, which looks the same mirrored
        return None
    turn = orthogonal_procrustes(standard, own)[0]
    size = np.linalg.norm(own) / np.linalg.norm(standard)
    if np.linalg.norm(size * standard @ turn - own) > 0.5 * np.linalg.norm(own):
        raise ValueError(
            "The electrodes are not where their 10-20 names say. Names and positions "
            "were probably paired in different orders: check with info.plot_sensors("
            "show_names=True), and set the montage again."
        )
    if np.linalg.det(turn) < 0:
        raise ValueError(
            "The electrodes are a mirror image of what their 10-20 names say: one axis "
            f"probably has the wrong sign, or two are swapped. {_AXES}"
        )
    if (angle := np.degrees(Rotation.from_matrix(turn).magnitude())) > _MOST_TURNED:
        raise ValueError(
            f"The electrodes are turned by {angle:.0f} degrees from where their 10-20 "
            "names say. They are probably in another frame (EEGLAB's and CTF's x points "
            f"to the nose), or lpa and rpa are swapped. {_AXES}"
        )
    return size * (landmarks - standard_mean) @ turn + own_mean


def _landmarks_from_sphere(
    points: np.ndarray, centre: np.ndarray, radius: float
) -> np.ndarray:
    """Put the landmarks where the template has them, trusting the axes' directions."""
    up = points.mean(axis=0) - centre
    if up[2] < np.linalg.norm(up) / 2:
        raise ValueError(
            "The points have no fiducials, and do not lie like an upright head. They "
            f"are probably in another frame. {_AXES} {_LANDMARKS}"
        )
    cap, landmarks = _template_cap()
    own_centre, own_radius = _fit_sphere(np.array(list(cap.values())))
    return (landmarks - own_centre) * radius / own_radius + centre
