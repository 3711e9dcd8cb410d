"""The recursive scanning methods that Alternating Projection is compared with.

Each is the greedy start of the same scan, on other rows than the data themselves.
"""

import numpy as np

from ..arrangement import Arrangement, empty_arrangement, put
from ..projection import remove, span
from ..scan import Scanner
from .published import no_room
from .records import Outcome

METHODS = ("rap_music", "trap_music", "rap_beamformer")
#: RAP-MUSIC as Mosher and Leahy published it; ``rap_music`` is MNE's form.
ORTHONORMAL = "rap_music_orthonormal"
#: Diagonal loading of the beamformer, against the mean eigenvalue of the data.
DEFAULT_REG = 0.05


def recursive_scan(
    scanner: Scanner,
    n_sources: int,
    method: str,
    use_weak: bool,
    reg: float = DEFAULT_REG,
) -> Outcome:
    """Find sources one after another, never going back to an earlier one."""
    arrangement, path = empty_arrangement(scanner), list[Arrangement]()
    if method != "rap_beamformer":
        power, axes = np.linalg.eigh(scanner.data @ scanner.data.T)
        leading = (power > 1e-14 * power[-1]) & (
            np.arange(len(power))[::-1] < n_sources
        )
        scanned = subspace = scanner.mixed(
            (axes[:, leading] / np.sqrt(power[leading])).T
        )
    for source in range(n_sources):
        found = span(arrangement.topographies)
        if method == "rap_beamformer":
            # By Woodbury's identity, l'Ql / l'(Q C Q)^+ l with C = Y Y' + loading I
            # rises with the power that l catches of these rows.
            loading = reg * scanner.power / scanner.data.shape[1]
            scanned = scanner.mixed(_flatten(remove(found, scanner.data), loading))
        elif method != "rap_music" and source:
            mixing = _flatten(remove(found, subspace.data), 1e-12)
            n_kept = n_sources - source * (method == "trap_music")
            scanned = subspace.mixed(mixing[-n_kept:])
        best = scanned.best(arrangement.others(), use_weak)
        if best is None:
            raise no_room(scanner, arrangement)
        path.append(arrangement := put(scanner, arrangement, source, *best, use_weak))
    return Outcome(path)


def _flatten(rows: np.ndarray, loading: float) -> np.ndarray:
    """Give the mixing that scales each principal axis, weakest first, towards one."""
    power, axes = np.linalg.eigh(rows @ rows.T)
    return (axes / np.sqrt(power.clip(0) + loading)).T
