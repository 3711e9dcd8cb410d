"""Moving a fit's dipoles from the peak of their posterior to its mean."""

from dataclasses import replace

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import FitRecord
from ...solver.arrangement import make_arrangement, reorient
from ...solver.inference.prior import WeightedData
from ...solver.inference.summaries import mean_of_mode
from ...solver.scan import Scanner
from ...solver.source_kind import Kind
from .assemble import realign, solve_sources
from .maps import pending_maps
from .on_grid import exact_rows


def moved_to_means(
    fit: FitRecord,
    forward: PreparedForward,
    white: np.ndarray,
    weighted: WeightedData,
    maps: np.ndarray,
    kind: Kind,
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
    if (pairs := kind.pairs) is not None:  # the first dipole of a pair places both
        assert old.partners is not None
        rank = np.cumsum(free) - 1
        for own, other in zip(rank[free], rank[old.partners[free]], strict=True):
            both = pairs.locations[pairs.nearest[nearest[own]]]
            at = everywhere[forward.searched[[*both, nearest[own]]]]
            apart = np.linalg.norm(at[:2] - at[2], axis=1)
            nearest[[own, other]] = both[np.argsort(apart)]
    whiten = forward.whitener.matrix.T
    axes, fields = old.row_axes.copy(), old.row_fields @ whiten
    held = old.open_fields(old.known) @ whiten
    scanner = Scanner(grid, weighted.columns, held, weighted.prior, kind)
    weights = np.einsum("qkm,qm->qk", grid.take(nearest), fields[free, 0])
    moved = make_arrangement(scanner, nearest, weights, old.full_rank[free])
    if not np.isfinite(moved.misfit):  # two have met
        return fit, np.arange(fit.n_dipoles)
    axes[free], fields[free] = exact_rows(
        forward, scanner, reorient(scanner, moved), True
    )
    locations = old.locations.copy()
    locations[free] = forward.searched[nearest]
    sources, order = solve_sources(
        forward.whitener,
        white,
        axes,
        fields,
        signed=old.known | (forward.axes.shape[1] == 1),
        partners=old.partners,
        positions=everywhere[locations],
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
