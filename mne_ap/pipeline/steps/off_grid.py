"""What ``refine=True`` does in place of the search on the grid, or after it."""

from dataclasses import replace

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import Confidence, Sources
from ...solver.arrangement import Arrangement
from ...solver.inference.prior import NO_HINTS, WeightedData
from ...solver.offgrid.beam import beam_search, distinct_trials
from ...solver.offgrid.confidence import unsupported
from ...solver.offgrid.criterion import Criterion, make_criterion
from ...solver.offgrid.descent import Mirroring, Starts, descend
from ...solver.offgrid.dipoles import Dipoles
from ...solver.offgrid.grid_fields import room_in
from ...solver.offgrid.interpolation import MM
from ...solver.offgrid.weak_direction import promising, release
from ...solver.projection import remove
from ...solver.scan import Scanner
from ...solver.search.records import Outcome
from ..request import Request
from ..symmetric import partner_rows
from .assemble import MOST_ALTERNATIVES, solve_sources
from .limits import LOST, make_confidence
from .locate import Located, by_criterion, check_known, run_search
from .warnings import dipole_warning

#: The steps, and their precision, that rank the arrangements which a search has left.
_RANKING = 2, 0.3 * MM
_PRECISION = 0.01 * MM  # of the answer; interpolation errs by more
FAR_OUTSIDE = 10 * MM  # beyond the grid's edge; the inner skull is about 5 away
KNOWN_OUTSIDE = (
    "were given outside the forward's grid, so they stay at its nearest location. Check "
    "their positions."
)
LEAVING = (
    "ended at the edge of the grid, and would fit better far outside it. That points to "
    "the eyes, a muscle, a bad channel, a wrong trans or too small a source space."
)


def locate_off_grid(
    forward: PreparedForward, white: np.ndarray, request: Request, as_rms: bool
) -> Located:
    """Find the dipoles that are not known, anywhere among the locations searched."""
    positions, orientations = known_places(forward, request)
    gains = forward.between.fields.near(positions)
    fields = np.reshape(
        [gain(point) for gain, point in zip(gains, positions, strict=True)],
        (len(gains), 3, forward.rank),
    )
    held = np.einsum("qa,qam->qm", orientations, fields)
    check_known(held, fields)
    by_beam = suits_beam(forward, request)
    grid = forward.between.coarse.grid if by_beam else forward.grid

    def run(weighted: WeightedData) -> Located:
        scanner = Scanner(grid, weighted.columns, held, weighted.prior)
        criterion = make_criterion(weighted.columns, weighted.prior)
        if by_beam:
            found, starts = _by_beam(forward, request, scanner, criterion)
        else:
            found = run_search(forward, scanner, request, weighted.n_samples)
            starts = _from_grid(forward, request, found.outcome)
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
        and request.pairs is None
        and not len(request.init.locations)
        and len(forward.searched) == len(forward.axes)
    )


def known_places(
    forward: PreparedForward, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Give the known dipoles as they were given, if the grid reaches them."""
    known = request.known
    inside = room_in(forward.between.grid, known.given[:, 0])[0] >= 0
    on_grid = forward.space.positions[known.locations]
    return np.where(inside[:, None], known.given[:, 0], on_grid), known.given[:, 1]


def _by_beam(
    forward: PreparedForward, request: Request, scanner: Scanner, criterion: Criterion
) -> tuple[Located, Starts]:
    between, known = forward.between, known_places(forward, request)
    model = between.model(np.arange(request.n_sources or 0) < len(known[0]))
    use_weak = request.settings.reduce_rank is False
    beam, n_rounds = beam_search(criterion, model, between.coarse, *known, use_weak)
    beam = beam.take(slice(MOST_ALTERNATIVES + 1))
    found = Located(scanner, Outcome([], n_rounds))
    return found, beam.starts._replace(use_weak=beam.use_weak | model.held)


def _from_grid(forward: PreparedForward, request: Request, outcome: Outcome) -> Starts:
    """Start from the best arrangements on the grid, after the known dipoles."""
    others = sorted(outcome.alternatives, key=lambda each: each.misfit)
    others = [each for each in others if np.isfinite(each.misfit)]
    known, plane, starts = known_places(forward, request), forward.space.midplane, []
    for each in [outcome.end, *others[: 2 * MOST_ALTERNATIVES]]:
        locations = forward.searched[each.locations]
        positions = forward.space.positions[locations]
        if request.pairs is not None and plane is not None:
            positions = (
                positions + plane.mirror(positions[np.arange(len(each)) ^ 1])
            ) / 2
        moments = forward.grid.moments[:, :, each.locations]
        turned = np.einsum(
            "qk,kaq,qax->qx", each.weights, moments, forward.axes[locations]
        )
        turned /= np.linalg.norm(turned, axis=1, keepdims=True)
        use_weak = np.r_[np.ones(len(known[0]), bool), each.use_weak]
        starts.append((np.r_[known[0], positions], np.r_[known[1], turned], use_weak))
    return Starts(*map(np.array, zip(*starts, strict=True)))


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
    mirroring = None
    if request.pairs is not None and forward.space.midplane is not None:
        mirroring = Mirroring(partner_rows(held), forward.space.midplane.normal)
    model = between.model(held, mirroring)

    def first(trials: Starts) -> Dipoles:
        positions, orientations, use_weak = (rows[0] for rows in trials)
        gains = between.fields.near(positions)
        return Dipoles(positions, orientations, use_weak, held, gains, mirroring)

    def travel(dipoles: Dipoles) -> Dipoles:
        end = descend(
            criterion,
            model,
            dipoles.starts,
            settings.max_iter,
            _PRECISION,
            settings.tol,
        )
        settled.append(bool(end.settled[0]))
        return first(end.starts)

    if held.all():
        return replace(found, dipoles=first(starts))
    settled: list[bool] = []
    trials = distinct_trials(descend(criterion, model, starts, *_RANKING))
    best, plain = travel(first(trials.starts)), criterion
    if parting := criterion.parting(best.topographies, held):
        criterion, settled = parting, []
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
        count = (~held).sum()
        return Arrangement(
            between.region.nearest(positions[~held])[0],
            np.empty((count, 0)),
            use_weak[~held],
            remove(found.scanner.held, fields[~held]),
            plain(fields, held),
            np.full(count, criterion.ridge) if criterion.ridge else None,
            positions[~held],
        )

    others = trials.positions[1:], trials.topographies[1:], trials.use_weak[1:]
    outcome = Outcome(
        [
            *found.outcome.path,
            arranged(best.positions, best.topographies, best.use_weak),
        ],
        found.outcome.n_sweeps,
        found.outcome.converged and settled[0],
        [arranged(*each) for each in zip(*others, strict=True)],
    )
    return replace(found, outcome=outcome, dipoles=best)


def sources_off_grid(
    forward: PreparedForward,
    request: Request,
    end: Dipoles,
    white: np.ndarray,
    as_rms: bool,
) -> tuple[Sources, Confidence, list[str]]:
    """Give the dipoles, strongest first, their limits, and warnings about them."""
    between, grid = forward.between, forward.between.coarse.grid
    fields = end.topographies.reshape(-1, forward.rank)
    placed = np.stack([end.positions, end.orientations], axis=1)
    sources, order = solve_sources(
        forward.whitener,
        white,
        fields,
        signed=end.held,
        as_rms=as_rms,
        partners=None if request.pairs is None else partner_rows(end.held),
        positions=end.positions,
        orientations=end.orientations,
        given=np.r_[request.known.given, placed[~end.held]],
        locations=np.r_[
            request.known.locations, between.region.nearest(end.positions[~end.held])[0]
        ],
        known=end.held,
        gain_ratio=np.linalg.norm(fields, axis=1) / grid.median_gain,
        full_rank=end.use_weak,
    )
    if not len(fields):
        khi2 = np.square(white).sum(axis=0)
        khi2 = khi2.mean(keepdims=True) if as_rms else khi2
        return sources, Confidence(np.empty((0, 3, 3)), [], khi2, len(white)), []
    data = make_criterion(white).data
    lost = unsupported(end, data, len(forward.searched))[order]
    confidence = make_confidence(
        end, order, lost, sources, white, between.centre, request.settings.reduce_rank
    )
    assert sources.given is not None
    astray = (sources.positions != sources.given[:, 0]).any(axis=1)
    leaving = (room_in(between.grid, end.positions)[0] < 0.1 * MM) & ~end.held
    if leaving.any():
        leaving &= room_in(between.grid, end.after_free_step(data))[0] < -FAR_OUTSIDE
    warnings = dipole_warning(astray, KNOWN_OUTSIDE)
    warnings += dipole_warning(leaving[order] & ~lost, LEAVING)
    # That test knows no noise level. After ``estimate_noise``, the prior's own does.
    if request.prior is None or request.hints is NO_HINTS:
        warnings += dipole_warning(lost, LOST)
    return sources, confidence, warnings
