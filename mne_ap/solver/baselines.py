"""The recursive scanning methods that Alternating Projection is compared with.

Each is the greedy start of the same scan, on other rows than the data themselves.
"""

import numpy as np

from .layout import Layout, empty_layout
from .scan import Scanner, remove, span
from .search import Outcome
from .sweep import add

METHODS = ("rap_music", "trap_music", "rap_beamformer")
#: Diagonal loading of the beamformer, against the mean eigenvalue of the data.
DEFAULT_REG = 0.05


def recursive_scan(
    scanner: Scanner, n_sources: int, method: str, full: bool, reg: float = DEFAULT_REG
) -> Outcome:
    """Find sources one after another, never going back to an earlier one."""
    power, axes = np.linalg.eigh(scanner.data @ scanner.data.T)
    leading = (power > 1e-14 * power[-1]) & (np.arange(len(power))[::-1] < n_sources)
    to_subspace = (axes[:, leading] / np.sqrt(power[leading])).T
    loading = reg * scanner.power / scanner.data.shape[1]
    layout, path = empty_layout(scanner), list[Layout]()
    for source in range(n_sources):
        left = remove(span(layout.topographies), scanner.data)
        if method == "rap_music":
            mixing = to_subspace
        elif method == "trap_music":
            subspace = to_subspace @ left
            sizes, turn = np.linalg.eigh(subspace @ subspace.T)
            kept = slice(source - n_sources, None)
            mixing = (turn / np.sqrt(sizes.clip(1e-12)))[:, kept].T @ to_subspace
        else:
            # By Woodbury's identity, l'Ql / l'(Q C Q)^+ l with C = Y Y' + loading I
            # rises with the power that l catches of these rows.
            sizes, turn = np.linalg.eigh(left @ left.T)
            mixing = (turn / np.sqrt(sizes.clip(0) + loading)).T
        path.append(layout := add(scanner, layout, full, scanner.mixed(mixing)))
    return Outcome(path)
