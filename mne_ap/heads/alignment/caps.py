"""The landmarks of a cap whose electrodes' names are those of a known montage."""

from functools import cache
from typing import NamedTuple

import mne
import mne.transforms
import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from ...adapters.sensors.biosemi import electrodes_of_sockets, montage_of_sockets
from ...adapters.sensors.names import parts
from ..fsaverage import head_to_mri, read_landmarks, ten_five_montage

#: Fewer points than this do not show a head's size.
FEWEST_POINTS = 8
AXES = "In MNE's head frame x points to the right ear, y to the nose and z up."
_MOST_TURNED = 35.0  # degrees; the standard montages differ by up to 15
_THINNEST = 0.03  # m, root sum of squares: a strip looks the same mirrored
_SCRAMBLED = 0.5  # the misfit, over the cap's size, of names in another order
#: The same misfit, for a montage with numbers for names: it may be another maker's.
_SAME_NET = 0.15
_COPY = 0.01  # the same misfit, for a montage's own positions, rounded or scaled
#: A strip, or a few names in a large cap, show only a gross turn, and only if they fit.
_FEWEST_NAMES, _FEW_MISFIT, _FEW_TURNED = 5, 0.3, 60.0


class Cap(NamedTuple):
    """A montage in head coordinates, its electrodes by lower-case name."""

    electrodes: dict[str, np.ndarray]
    landmarks: np.ndarray


class _Match(NamedTuple):
    misfit: float
    turn: np.ndarray
    landmarks: np.ndarray


@cache
def template_cap() -> Cap:
    """Give the 10-05 system on the template."""
    to_head = mne.transforms.invert_transform(head_to_mri())
    places = ten_five_montage().get_positions()["ch_pos"]
    electrodes = {
        name.lower(): mne.transforms.apply_trans(to_head, place)
        for name, place in places.items()
    }
    return Cap(electrodes, mne.transforms.apply_trans(to_head, read_landmarks()))


@cache
def _builtin_caps() -> list[Cap]:
    caps = []
    for name in mne.channels.get_builtin_montages():
        montage = mne.channels.make_standard_montage(name)
        if montage.get_positions()["nasion"] is None:
            continue
        montage.apply_trans(mne.channels.compute_native_head_t(montage))
        places = montage.get_positions()
        electrodes = {parts(name)[0]: x for name, x in places["ch_pos"].items()}
        landmarks = np.array([places[name] for name in ("lpa", "nasion", "rpa")])
        caps.append(Cap(electrodes, landmarks))
    return caps


def with_ten_twenty_names(electrodes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Rename BioSemi's A1, A2, ... if their positions are those of its standard cap.

    The template then lies as it would if the recording had the electrodes' own names.
    """
    cap = montage_of_sockets(electrodes)
    if cap is None:
        return electrodes
    names = electrodes_of_sockets(electrodes, cap)
    renamed = {names.get(name, name): place for name, place in electrodes.items()}
    return electrodes if landmarks_of_copy(renamed) is None else renamed


def landmarks_from_ten_twenty(electrodes: dict[str, np.ndarray]) -> np.ndarray | None:
    """Lay the template's 10-05 cap on its namesakes; refuse a turned or mirrored one."""
    if (match := _match(electrodes, template_cap())) is None:
        _check_few_names(electrodes)
        return None
    if match.misfit > _SCRAMBLED:
        raise ValueError(
            "The electrodes are not where their 10-20 names say. Names and positions "
            "were probably paired in different orders: check with info.plot_sensors("
            "show_names=True), and set the montage again."
        )
    _check_turn(match.turn, "10-20 names")
    return match.landmarks


def landmarks_from_builtin(electrodes: dict[str, np.ndarray]) -> np.ndarray | None:
    """Take the fiducials of the montage of MNE that these electrodes are, if any."""
    if (best := _nearest_builtin(electrodes)) is None or best.misfit > _SAME_NET:
        return None
    # Numbers may run the other way round another maker's cap, so only a copy is refused.
    if best.misfit < _COPY:
        _check_turn(best.turn, "names in MNE's own montage")
    upright = np.linalg.det(best.turn) > 0 and _degrees(best.turn) <= _MOST_TURNED
    return best.landmarks if upright else None


def landmarks_of_copy(electrodes: dict[str, np.ndarray]) -> np.ndarray | None:
    """Take them only if the positions are that montage's own, and not digitized."""
    best = _nearest_builtin(electrodes)
    return best.landmarks if best and best.misfit < _COPY else None


def _nearest_builtin(electrodes: dict[str, np.ndarray]) -> _Match | None:
    if not electrodes:
        return None
    matches = filter(None, (_match(electrodes, cap) for cap in _builtin_caps()))
    return min(matches, key=lambda match: match.misfit, default=None)


def _check_few_names(electrodes: dict[str, np.ndarray]) -> None:
    """Judge a cap's turn by 10-20 names that are too few, or too flat, to place it."""
    plain = {parts(name)[0]: x for name, x in electrodes.items()}
    cap = template_cap().electrodes
    # Where there is a C11, C3 is a number in bundle C.
    names = [
        x for x in plain if x in cap and f"{x.rstrip('0123456789')}11" not in plain
    ]
    if len(names) < _FEWEST_NAMES:
        return
    own, standard = (np.array([each[name] for name in names]) for each in (plain, cap))
    own, standard = own - own.mean(axis=0), standard - standard.mean(axis=0)
    _, extents, axes = np.linalg.svd(standard, full_matrices=False)
    if extents[1] < _THINNEST or not own.any():
        return
    turn, _, misfit = _lay(standard, own)
    if extents[2] < _THINNEST:
        flipped = (np.eye(3) - 2 * np.outer(axes[2], axes[2])) @ turn
        turn = max(turn, flipped, key=np.trace)  # the one nearer to no turn
    if misfit < _FEW_MISFIT:
        _check_turn(turn, "10-20 names", _FEW_TURNED)


def _match(electrodes: dict[str, np.ndarray], cap: Cap) -> _Match | None:
    names = [name for name in electrodes if parts(name)[0] in cap.electrodes]
    # Caps numbered A1, ..., C32 share a few names with the 10-05 system by chance.
    if len(names) < max(FEWEST_POINTS, len(electrodes) / 2):
        return None
    own = np.array([electrodes[name] for name in names])
    standard = np.array([cap.electrodes[parts(name)[0]] for name in names])
    own_mean, standard_mean = own.mean(axis=0), standard.mean(axis=0)
    own, standard = own - own_mean, standard - standard_mean
    if np.linalg.svd(standard, compute_uv=False)[2] < _THINNEST:
        return None
    turn, size, misfit = _lay(standard, own)
    landmarks = size * (cap.landmarks - standard_mean) @ turn + own_mean
    return _Match(misfit, turn, landmarks)


def _lay(standard: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Give the turn and size that lay centred points on others, and the misfit."""
    turn = orthogonal_procrustes(standard, own)[0]
    size = np.linalg.norm(own) / np.linalg.norm(standard)
    misfit = np.linalg.norm(size * standard @ turn - own) / np.linalg.norm(own)
    return turn, float(size), float(misfit)


def _degrees(turn: np.ndarray) -> float:
    return float(np.degrees(Rotation.from_matrix(turn).magnitude()))


def _check_turn(turn: np.ndarray, names: str, most: float = _MOST_TURNED) -> None:
    if np.linalg.det(turn) < 0:
        raise ValueError(
            f"The electrodes are a mirror image of what their {names} say: one axis "
            f"probably has the wrong sign, or two are swapped. {AXES}"
        )
    if (angle := _degrees(turn)) > most:
        raise ValueError(
            f"The electrodes are turned by {angle:.0f} degrees from where their {names} "
            "say. They are probably in another frame (EEGLAB's and CTF's x points "
            f"to the nose), or lpa and rpa are swapped. {AXES}"
        )
