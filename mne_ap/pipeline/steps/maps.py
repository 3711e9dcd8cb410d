"""Scan maps: how well each dipole would do at every location."""

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import Sources
from ...solver.scan import Scanner


def scan_maps(
    forward: PreparedForward, data: np.ndarray, sources: Sources
) -> np.ndarray:
    """Give the gof with each dipole moved to each location, ``(n_dipoles, n)``."""
    whiten = forward.whitener.matrix
    fields = sources.fields @ whiten.T
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)
    scanner = Scanner(forward.grid, whiten @ data)
    maps = np.zeros((len(fields), len(forward.axes)), np.float32)
    for source, use_weak in enumerate(sources.full_rank.tolist()):
        others = np.delete(fields, source, axis=0)
        maps[source, forward.searched] = 100 * scanner.fit_map(others, use_weak)
    return maps
