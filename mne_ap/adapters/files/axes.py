"""Which way the axes of an electrode file point.

Three letters name the directions of x, y and z: right or left, anterior or posterior,
superior or inferior. MNE's head frame is "RAS", and EEGLAB's and CTF's are "ALS".
"""

import mne
import numpy as np

from ..sensors.names import matched

_DIRECTIONS = {
    "R": (1, 0, 0),
    "L": (-1, 0, 0),
    "A": (0, 1, 0),
    "P": (0, -1, 0),
    "S": (0, 0, 1),
    "I": (0, 0, -1),
}
#: The right-handed systems whose z points up.
_UPRIGHT = "RAS", "ALS", "LPS", "PRS"
#: The largest misfit, over the cap's size, at which a cap has a known montage's layout.
_SAME_CAP = 0.2
_FEWEST_NAMES = 8


def to_ras(axes: str) -> np.ndarray:
    """Return the matrix, shape (3, 3), for which ``points @ matrix`` has MNE's axes."""
    matrix = np.array([_DIRECTIONS.get(x, (0, 0, 0)) for x in axes.upper()], float)
    if matrix.shape != (3, 3) or not np.abs(matrix).sum(axis=0).all():
        raise ValueError(
            "The axes must be three letters for the directions of x, y and z, one each "
            f"of R or L, A or P, and S or I, as in RAS or ALS; got {axes!r}."
        )
    return matrix


def axes_by_names(electrodes: dict[str, np.ndarray]) -> str | None:
    """Return the axes in which a cap lies as one of MNE's montages with its names does.

    Only turns about the vertical are tried. The result is None if no montage has both
    the names and the layout.
    """
    least_misfit, best = _SAME_CAP, None
    for name in mne.channels.get_builtin_montages():
        standard = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
        pairs = matched(electrodes, standard)
        if len(pairs) < max(_FEWEST_NAMES, len(electrodes) / 2):
            continue
        own = _normalized(np.array([electrodes[x] for x in pairs]))
        theirs = _normalized(np.array([standard[x] for x in pairs.values()]))
        for axes in _UPRIGHT:
            # Seen from above, since the systems tilt the head differently.
            misfit = float(np.linalg.norm((own @ to_ras(axes) - theirs)[:, :2]))
            if misfit < least_misfit - 1e-3:
                least_misfit, best = misfit, axes
    return best


def _normalized(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(axis=0)
    return centred / np.linalg.norm(centred)
