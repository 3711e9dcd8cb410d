"""Running the search that a request asks for."""

import numpy as np

from ..adapters.prepared import PreparedForward
from ..result.parts import (
    SourceCount,
)
from ..solver.grid import SILENT_DIRECTION
from ..solver.inference.count import count_sources
from ..solver.layout import empty_layout, make_layout
from ..solver.scan import Scanner, independent
from ..solver.search.records import Outcome
from ..solver.search.rivals import recursive_scan
from ..solver.search.whole import search
from .request import Request


def known_topographies(forward: PreparedForward, request: Request) -> np.ndarray:
    """Give the whitened fields of the known dipoles, which must be distinct."""
    held = request.known.topographies(forward)
    loudest = np.linalg.norm(forward.white_gain(request.known.locations), axis=(1, 2))
    silent = ~(np.linalg.norm(held, axis=1) > SILENT_DIRECTION * loudest)
    if silent.any() or not independent(held):
        raise ValueError(
            "The known dipoles include one that is silent, or two that fall on the same "
            "location and orientation. Remove or turn one."
        )
    return held


def locate(
    forward: PreparedForward, scanner: Scanner, request: Request
) -> tuple[Outcome, SourceCount | None]:
    """Find the dipoles that are not known, and their number if it was left open."""
    settings, n_known = request.settings, len(request.known.locations)
    use_weak = settings.use_weak
    start = None
    if len(request.init.locations):
        locations = np.searchsorted(forward.searched, request.init.locations)
        fields = request.init.topographies(forward)
        weights = np.einsum("qkm,qm->qk", forward.grid.take(locations), fields)
        start = make_layout(
            scanner, locations, weights, np.full(len(locations), use_weak)
        )
        if not np.isfinite(start.misfit):
            raise ValueError(
                "init holds a dipole that is silent, or that repeats another one or a "
                "known one on the grid. Remove or move it."
            )
    if request.n_sources is None:
        outcome, curve = count_sources(scanner, settings, start)
        misfit, gain, needed = 100 * curve.T
        numbers = n_known + np.arange(len(curve))
        return outcome, SourceCount(numbers, 100 - misfit, gain, needed)
    count = request.n_sources - n_known
    if not count:
        return Outcome([empty_layout(scanner)]), None
    if request.baseline is not None:
        return recursive_scan(
            scanner, count, request.baseline, use_weak, request.reg
        ), None
    return search(scanner, count, settings, start), None
