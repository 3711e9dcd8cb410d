"""Scan maps: how well each dipole would do at every location."""

import numpy as np

from ..adapters.prepared import PreparedForward
from ..result.parts import (
    Sources,
)
from ..solver.scan import Scanner


def scan_maps(
    forward: PreparedForward,
    data: np.ndarray,
    sources: Sources,
    scanner: Scanner | None = None,
) -> np.ndarray:
    """Compute the maps, with the products of the fit's ``scanner`` if they serve."""
    whiten = forward.whitener.matrix
    fields = sources.fields @ whiten.T
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)
    if (
        scanner is None
        or scanner.grid is not forward.grid
        or len(scanner.held)
        or scanner.ridges is not None
    ):
        scanner = Scanner(forward.grid, whiten @ data)
    maps = np.zeros((len(fields), len(forward.axes)), np.float32)
    for source, use_weak in enumerate(sources.full_rank.tolist()):
        others = np.delete(fields, source, axis=0)
        maps[source, forward.searched] = 100 * scanner.fit_map(others, use_weak)
    return maps
