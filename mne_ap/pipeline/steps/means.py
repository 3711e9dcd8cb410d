"""Moving a fit's dipoles from the peak of their posterior to its mean."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ...adapters.prepared import PreparedForward
from ...result.parts import Confidence, FitRecord, Sources
from ...solver.arrangement import make_arrangement, reorient
from ...solver.criterion import make_criterion
from ...solver.inference.prior import WeightedData
from ...solver.inference.summaries import mean_of_mode
from ...solver.offgrid.descent import Starts, descend
from ...solver.offgrid.grid_fields import room_in
from ...solver.scan import Scanner
from ...solver.search.records import Settings
from ...support.messages import about, warn_in_passing
from ..request import GivenDipoles, Request
from ..symmetric import by_source, mirrored
from .assemble import realign, solve_sources
from .maps import pending_maps
from .off_grid import model_of, sources_off_grid
from .on_grid import exact_rows
from .warnings import cancel_warnings, midline_warnings, sharing_warnings


def moved_to_means(
    fit: FitRecord,
    forward: PreparedForward,
    white: np.ndarray,
    weighted: WeightedData,
    maps: np.ndarray,
) -> tuple[FitRecord, np.ndarray]:
    """Solve the dipoles anew at their means, or the nearest locations; give their order."""
    old, everywhere = fit.sources, forward.space.positions
    modes = [
        mean_of_mode(row, everywhere, at)
        for row, at in zip(maps, old.positions, strict=True)
    ]
    means, spreads = map(np.array, zip(*modes, strict=True))
    if fit.confidence is None:
        found, warnings = _on_grid(fit, forward, white, weighted, means), list[str]()
        if found is None:
            return fit, np.arange(fit.n_dipoles)
        (sources, order), confidence = found, None
    else:
        # The grid cannot tell the mean of a mode that is narrower than its cells.
        shares = np.minimum(np.square(spreads / forward.between.grid.step), 1)
        means = old.positions + shares[:, None] * (means - old.positions)
        sources, order, confidence, warnings = _off_grid(
            fit, forward, white, weighted, means
        )
    warnings += cancel_warnings(sources, forward.whitener.matrix, white)
    warnings += midline_warnings(sources)
    if fit.log.source_count is None:
        warnings += sharing_warnings(sources, forward)
    for message in warnings:
        if message not in fit.warnings:
            warn_in_passing(message)
    assert fit.recording.data is not None
    moved = replace(
        fit.without_cautions("dipoles").with_cautions(about("dipoles", warnings)),
        sources=sources,
        log=replace(
            fit.log, alternatives=realign(sources.positions, fit.log.alternatives)
        ),
        maps=pending_maps(forward, fit.recording.data, sources),
        confidence=confidence,
        waveforms=None,
    )
    return moved, order


def _on_grid(
    fit: FitRecord,
    forward: PreparedForward,
    white: np.ndarray,
    weighted: WeightedData,
    means: np.ndarray,
) -> tuple[Sources, np.ndarray] | None:
    """Give None if two dipoles would meet."""
    old, grid, (free, kind) = fit.sources, forward.grid, by_source(fit, forward)
    visible, everywhere = np.flatnonzero(grid.visible[0]), forward.space.positions
    means = mirrored(fit.space.midplane, means, old.partners)[free]
    nearest = visible[
        cdist(means, everywhere[forward.searched[visible]]).argmin(axis=1)
    ]
    if (pairs := kind.pairs) is not None:
        lefts = nearest[kind.n_single :: 2]
        nearest[kind.n_single :] = pairs.locations[pairs.nearest[lefts]].ravel()
    whiten = forward.whitener.matrix.T
    axes, fields = old.row_axes.copy(), old.row_fields @ whiten
    held = old.open_fields(old.known) @ whiten
    scanner = Scanner(grid, weighted.columns, held, weighted.prior, kind)
    weights = np.einsum("qkm,qm->qk", grid.take(nearest), fields[free, 0])
    moved = make_arrangement(scanner, nearest, weights, old.full_rank[free])
    if not np.isfinite(moved.misfit):
        return None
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
        midplane=fit.space.midplane,
        kept=old.kept,
        positions=everywhere[locations],
        locations=locations,
        known=old.known,
        full_rank=old.full_rank,
    )
    if old.given is not None:
        sources = replace(sources, given=old.given[order])
    return sources, order


def _off_grid(
    fit: FitRecord,
    forward: PreparedForward,
    white: np.ndarray,
    weighted: WeightedData,
    means: np.ndarray,
) -> tuple[Sources, np.ndarray, Confidence, list[str]]:
    old, (free, kind) = fit.sources, by_source(fit, forward)
    rows = np.r_[known := np.flatnonzero(old.known), free]
    # The mean of a curved region can lie outside it.
    room, inward = room_in(forward.between.region, means)
    means = means + np.maximum(-room, 0)[:, None] * inward
    means = mirrored(fit.space.midplane, means, old.partners)
    means[known] = old.positions[known]
    model = replace(model_of(forward, old.known[rows], kind), shifts=False)
    start = Starts(*(x[None, rows] for x in (means, old.orientations, old.full_rank)))
    turned = descend(make_criterion(weighted.columns, weighted.prior), model, start)
    given = np.stack([old.positions, old.orientations], axis=1)
    given = given if old.given is None else old.given
    held = GivenDipoles(
        old.locations[known], old.orientations[known], given[known], old.kept
    )
    settings = Settings(reduce_rank=fit.log.reduce_rank)
    request = Request(len(rows), settings, held, held, fit.log.prior).for_data(
        forward, fit.recording.info["sfreq"], fit.recording.nave
    )
    end = forward.between.dipoles(model, turned.starts)
    sources, order, confidence, warnings = sources_off_grid(
        forward, request, end, white, False, rows
    )
    return sources, rows[order], confidence, warnings
