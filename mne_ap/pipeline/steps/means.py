"""Moving a fit's dipoles from the peak of their posterior to its mean."""

from dataclasses import replace

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import FitRecord
from ...solver.arrangement import make_arrangement, reorient
from ...solver.inference.prior import WeightedData
from ...solver.inference.summaries import mean_of_mode
from ...solver.scan import Scanner
from .assemble import realign, solve_sources
from .maps import pending_maps
from .sources import exact_fields


def moved_to_means(
    fit: FitRecord,
    forward: PreparedForward,
    white: np.ndarray,
    weighted: WeightedData,
    maps: np.ndarray,
) -> tuple[FitRecord, np.ndarray]:
    """Solve the dipoles anew at the locations nearest their means; give their order."""
    old, grid, free = fit.sources, forward.grid, ~fit.sources.known
    visible, everywhere = np.flatnonzero(grid.visible[0]), forward.space.positions
    places = everywhere[forward.searched[visible]]
    means = (
        mean_of_mode(row, everywhere, at)
        for row, at in zip(maps[free], old.positions[free], strict=True)
    )
    nearest = visible[
        [np.linalg.norm(places - mean, axis=1).argmin() for mean in means]
    ]
    fields = old.fields @ forward.whitener.matrix.T
    scanner = Scanner(grid, weighted.columns, fields[old.known], weighted.prior)
    weights = np.einsum("qkm,qm->qk", grid.take(nearest), fields[free])
    moved = make_arrangement(scanner, nearest, weights, old.full_rank[free])
    if not np.isfinite(moved.misfit):  # two have met
        return fit, np.arange(fit.n_dipoles)
    moments, fields[free] = exact_fields(
        forward, scanner, reorient(scanner, moved), True
    )
    locations, orientations = old.locations.copy(), old.orientations.copy()
    locations[free] = forward.searched[nearest]
    orientations[free] = np.einsum("qa,qax->qx", moments, forward.axes[locations[free]])
    sources, order = solve_sources(
        forward.whitener,
        white,
        fields,
        signed=old.known | (forward.axes.shape[1] == 1),
        positions=everywhere[locations],
        orientations=orientations,
        locations=locations,
        known=old.known,
        full_rank=old.full_rank,
    )
    if old.given is not None:
        sources = replace(sources, given=old.given[order])
    log = replace(
        fit.log, alternatives=realign(sources.positions, fit.log.alternatives)
    )
    assert fit.recording.data is not None
    scanned = pending_maps(forward, fit.recording.data, sources)
    return replace(fit, sources=sources, log=log, maps=scanned), order
