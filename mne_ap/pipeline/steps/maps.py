"""Scan maps: how well each dipole would do at every location."""

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import PendingMaps, Sources


def pending_maps(
    forward: PreparedForward, data: np.ndarray, sources: Sources
) -> PendingMaps:
    """Keep what the maps need of a forward, which a file of many fits can hold too."""
    whiten, count = forward.whitener.matrix, len(forward.axes)
    return PendingMaps(forward.grid, whiten, forward.searched, count, data, sources)
