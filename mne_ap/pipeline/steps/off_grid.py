"""What ``refine=True`` does in place of the search on the grid, or after it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import Confidence, Sources
from ...solver.arrangement import Arrangement
from ...solver.criterion import Criterion, make_criterion
from ...solver.inference.prior import WeightedData
from ...solver.offgrid.beam import beam_search, busy_first, distinct_trials
from ...solver.offgrid.confidence import unsupported
from ...solver.offgrid.descent import Mirroring, Model, Starts, descend
from ...solver.offgrid.dipoles import Dipoles
from ...solver.offgrid.grid_fields import room_in
from ...solver.offgrid.interpolation import MM
from ...solver.offgrid.weak_direction import promising, release
from ...solver.projection import remove
from ...solver.scan import Scanner
from ...solver.search.records import Outcome
from ...solver.source_kind import Kind
from ..request import Request
from ..symmetric import mirrored, partner_rows
from .assemble import MOST_ALTERNATIVES, solve_sources
from .limits import LOST, make_confidence
from .locate import Located, by_criterion, checked_known, known_use_weak, run_search
from .warnings import dipole_warning

#: The steps, and their precision, that rank the arrangements which a search has left.
_RANKING = 2, 0.3 * MM
_PRECISION = 0.01 * MM  # of the answer; interpolation errs by more
_FAR_OUTSIDE = 10 * MM  # beyond the grid's edge; the inner skull is about 5 away
_KNOWN_OUTSIDE = (
    "were given outside the forward's grid, so they stay at its nearest location. Check "
    "their positions."
)
_LEAVING = (
    "ended at the edge of the grid, and would fit better far outside it. That points to "
    "the eyes, a muscle, a bad channel, a wrong trans or too small a source space."
)


def locate_off_grid(
    forward: PreparedForward, white: np.ndarray, request: Request, as_rms: bool
) -> Located:
    """Find the dipoles that are not known, anywhere among the locations searched."""
    known, between = _known(forward, request), forward.between
    held = np.empty((0, forward.rank))
    if count := known.positions.shape[1]:
        model = between.model(np.ones(count, bool), rotating=request.kind.rotating)
        dipoles = between.dipoles(model, known)
        held = checked_known(dipoles.fields, np.array(dipoles.gains))
    by_beam = suits_beam(forward, request)
    # Rotating dipoles have more local minima than the beam alone gets out of.
    on_grid = request.kind.rotating or not by_beam
    grid = forward.grid if on_grid else forward.between.coarse.grid

    def run(weighted: WeightedData) -> Located:
        scanner = Scanner(grid, weighted.columns, held, weighted.prior, request.kind)
        criterion = make_criterion(weighted.columns, weighted.prior)
        found, parts = Located(scanner, Outcome([])), []
        if on_grid:
            found = run_search(forward, scanner, request, weighted.n_samples)
            parts.append(_from_grid(forward, request, found))
        if by_beam:
            starts, found.outcome.n_sweeps = _by_beam(forward, request, criterion)
            parts.append(starts)
        starts = Starts(*map(np.concatenate, zip(*parts, strict=True)))
        return _settle(forward, request, found, criterion, starts)

    return by_criterion(run, grid, white, held, request, as_rms)


def suits_beam(forward: PreparedForward, request: Request) -> bool:
    """Tell whether nothing calls for the search on the whole grid.

    One dipole takes a single scan there, the thresholds of a count are set for it, and
    a label may be too small to be thinned.
    """
    return (
        request.settings.search == "pairs"
        and (request.n_sources or 0) > len(request.known.locations) + 1
        and request.kind.pairs is None
        and not request.by_evidence
        and not len(request.init.locations)
        and len(forward.searched) == len(forward.axes)
    )


def _known(forward: PreparedForward, request: Request) -> Starts:
    """Give the known dipoles as they were given, if the grid reaches them."""
    positions, orientations = request.known.given.swapaxes(0, 1)
    inside = room_in(forward.between.grid, positions)[0] >= 0
    on_grid = forward.space.positions[request.known.locations]
    positions = np.where(inside[:, None], positions, on_grid)
    return Starts(positions[None], orientations[None], known_use_weak(request)[None])


def _by_beam(
    forward: PreparedForward, request: Request, criterion: Criterion
) -> tuple[Starts, int]:
    """Give the beam's best arrangements, and its number of rounds."""
    between, known = forward.between, _known(forward, request)
    held = np.arange(request.n_sources or 0) < known.positions.shape[1]
    model = between.model(held, rotating=request.kind.rotating)
    use_weak = request.settings.reduce_rank is False
    beam, n_rounds = beam_search(
        criterion,
        model,
        between.coarse,
        known.positions[0],
        known.orientations[0],
        use_weak,
    )
    beam = beam.take(slice(MOST_ALTERNATIVES + 1))
    beam.use_weak[:, held] = known.use_weak
    return beam.starts, n_rounds


def _from_grid(forward: PreparedForward, request: Request, found: Located) -> Starts:
    """Start from the best arrangements on the grid, after the known dipoles."""
    outcome, kind = found.outcome, found.scanner.kind
    partners = partner_rows(np.zeros(len(outcome.end), bool), kind)
    others = sorted(outcome.alternatives, key=lambda each: each.misfit)
    others = [each for each in others if np.isfinite(each.misfit)]
    known, plane, starts = _known(forward, request), forward.space.midplane, []
    for each in [outcome.end, *others[: 2 * MOST_ALTERNATIVES]]:
        locations = forward.searched[each.locations]
        positions = mirrored(plane, forward.space.positions[locations], partners)
        moments = forward.grid.moments[:, :, each.locations]
        turned = np.einsum(
            "qk,kaq,qax->qx", each.weights, moments, forward.axes[locations]
        )
        turned /= np.linalg.norm(turned, axis=1, keepdims=True)
        placed = positions, turned, each.use_weak
        starts.append([np.r_[a[0], b] for a, b in zip(known, placed, strict=True)])
    return Starts(*map(np.array, zip(*starts, strict=True)))


def model_of(forward: PreparedForward, held: np.ndarray, kind: Kind) -> Model:
    """Give what dipoles move in, the held ones first."""
    mirroring, plane = None, forward.space.midplane
    if (partners := partner_rows(held, kind)) is not None and plane is not None:
        mirroring = Mirroring(partners, plane.normal)
    return forward.between.model(held, mirroring, kind.rotating)


def _settle(
    forward: PreparedForward,
    request: Request,
    found: Located,
    criterion: Criterion,
    starts: Starts,
) -> Located:
    """Descend from all starts, and from the best of them to the very minimum."""
    between, settings = forward.between, request.settings
    held = np.arange(starts.positions.shape[1]) < len(request.known.locations)
    model = model_of(forward, held, found.scanner.kind)
    first = partial(between.dipoles, model)

    def travel(dipoles: Dipoles) -> Dipoles:
        end = descend(
            criterion,
            model,
            dipoles.starts,
            settings.max_iter,
            _PRECISION,
            settings.tol,
        )
        arrived = first(end.starts)
        if not end.settled[0]:
            unsettled.append(arrived.positions)
        return arrived

    if held.all():
        return replace(found, dipoles=first(starts))
    unsettled: list[np.ndarray] = []  # where descents ran out of steps
    trials = distinct_trials(descend(criterion, model, starts, *_RANKING))
    if suits_beam(forward, request):
        trials = busy_first(criterion, trials, held)
    best, plain = travel(first(trials.starts)), criterion
    if repelling := criterion.if_merged(best.fields, held):
        criterion = repelling
        ends = descend(criterion, model, starts, settings.max_iter, _RANKING[1])
        trials = distinct_trials(ends)
        best = travel(first(trials.starts))
    if settings.reduce_rank == "auto" and between.coarse.grid.has_weak:
        which = promising(criterion, model, best)
        best = release(
            criterion, best, which, travel, lambda: between.coarse.grid, True
        )

    def arranged(
        positions: np.ndarray, fields: np.ndarray, use_weak: np.ndarray
    ) -> Arrangement:
        fields = fields.reshape(len(held), -1, fields.shape[-1])
        count, is_open = (~held).sum(), fields[~held].any(axis=2)
        return Arrangement(
            between.region.nearest(positions[~held])[0],
            np.empty((count, 0)),
            use_weak[~held],
            remove(found.scanner.held, fields[~held][is_open]),
            plain(fields, held),
            np.full(is_open.sum(), criterion.ridge) if criterion.ridge else None,
            positions[~held],
            np.nonzero(is_open)[0] if model.rotating else None,
        )

    # Only the descent that gave the answer counts: a later one may have gone on.
    has_settled = not any(best.positions is positions for positions in unsettled)
    others = trials.positions[1:], trials.topographies[1:], trials.use_weak[1:]
    outcome = Outcome(
        [
            *found.outcome.path,
            arranged(best.positions, best.fields, best.use_weak),
        ],
        found.outcome.n_sweeps,
        found.outcome.converged and has_settled,
        [arranged(*each) for each in zip(*others, strict=True)],
    )
    return replace(found, outcome=outcome, dipoles=best)


def sources_off_grid(
    forward: PreparedForward,
    request: Request,
    end: Dipoles,
    white: np.ndarray,
    as_rms: bool,
    numbers: np.ndarray | None = None,
) -> tuple[Sources, np.ndarray, Confidence, list[str]]:
    """Give the dipoles in a fit's order; that order; their limits; and warnings."""
    between, grid = forward.between, forward.between.coarse.grid
    fields = end.fields if len(end.held) else np.empty((0, 1, forward.rank))
    placed = np.stack([end.positions, end.orientations], axis=1)
    sources, order = solve_sources(
        forward.whitener,
        white,
        end.axes,
        fields,
        signed=end.held,
        as_rms=as_rms,
        partners=None if end.mirroring is None else end.mirroring.partners,
        midplane=forward.space.midplane,
        median_gain=grid.median_gain,
        kept=request.known.kept,
        numbers=numbers,
        positions=end.positions,
        given=np.r_[request.known.given, placed[~end.held]],
        locations=np.r_[
            request.known.locations, between.region.nearest(end.positions[~end.held])[0]
        ],
        known=end.held,
        full_rank=end.use_weak,
    )
    if not len(fields):
        khi2 = np.square(white).sum(axis=0)
        khi2 = khi2.mean(keepdims=True) if as_rms else khi2
        return sources, order, Confidence(np.empty((0, 3, 3)), [], khi2, len(white)), []
    data = make_criterion(white).data
    lost = unsupported(end, data, len(forward.searched))[order]
    confidence = make_confidence(
        end, order, lost, sources, white, between.centre, request.settings.reduce_rank
    )
    assert sources.given is not None
    astray = (sources.positions != sources.given[:, 0]).any(axis=1)
    leaving = (room_in(between.grid, end.positions)[0] < 0.1 * MM) & ~end.held
    if leaving.any():
        leaving &= room_in(between.grid, end.after_free_step(data))[0] < -_FAR_OUTSIDE
    warnings = dipole_warning(astray, _KNOWN_OUTSIDE)
    warnings += dipole_warning(leaving[order] & ~lost, _LEAVING)
    # That test knows no noise level. After ``estimate_noise``, the prior's own does.
    if request.prior is None or not request.hints.is_estimated:
        warnings += dipole_warning(lost, LOST)
    return sources, order, confidence, warnings
