"""Running the search that a request asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ...adapters.prepared import PreparedForward
from ...solver.arrangement import Arrangement, empty_arrangement, make_arrangement
from ...solver.grid import SILENT_DIRECTION, Grid, open_axes
from ...solver.inference.count import Step, count_sources
from ...solver.inference.evidence import Candidate, choose_kind
from ...solver.inference.prior import WeightedData, fit_with_prior
from ...solver.offgrid.dipoles import Dipoles
from ...solver.projection import independent
from ...solver.scan import Scanner
from ...solver.search.discs import Discs
from ...solver.search.pair_search import nearest_mirrored
from ...solver.search.records import Outcome
from ...solver.search.rivals import recursive_scan
from ...solver.search.whole import search
from ...solver.source_kind import Kind
from ..request import Request


def known_use_weak(request: Request) -> np.ndarray:
    """Tell which known dipoles have their weak direction; a fixed one is as given."""
    has_it = not request.kind.rotating or request.settings.reduce_rank is False
    return np.full(len(request.known.locations), has_it)


def rows_on_grid(
    forward: PreparedForward,
    locations: np.ndarray,
    moments: np.ndarray,
    use_weak: np.ndarray,
    rotating: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the head's axes and the float64 fields of dipoles' rows, ``(n, 1 or 3, :)``.

    ``moments`` are in the gain's axes, and count only for fixed dipoles.
    """
    gains, rows = forward.white_gain(locations), moments[:, None]
    if rotating:
        gains, n_visible = np.nan_to_num(gains), forward.grid.n_directions
        found = map(open_axes, gains, [n_visible] * len(gains), use_weak)
        rows = np.reshape(list(found), (-1, 3, 3))
    return rows @ forward.axes[locations], rows @ gains


def known_rows(
    forward: PreparedForward, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Give those of the known dipoles."""
    known, use_weak = request.known, known_use_weak(request)
    return rows_on_grid(
        forward, known.locations, known.moments, use_weak, request.kind.rotating
    )


def known_topographies(forward: PreparedForward, request: Request) -> np.ndarray:
    """Give the whitened rows of the known dipoles, which must be distinct."""
    fields = known_rows(forward, request)[1]
    return checked_known(fields, forward.white_gain(request.known.locations))


def checked_known(fields: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Give the open rows, unless they repeat or are silent beside their places' gains."""
    loudest = np.linalg.norm(gains, axis=(1, 2))
    silent = ~(np.linalg.norm(fields[:, 0], axis=1) > SILENT_DIRECTION * loudest)
    if silent.any() or not independent(held := fields[fields.any(axis=2)]):
        same = "location and orientation. Remove or turn one."
        if fields.shape[1] > 1:
            same = "place, of which a rotating dipole has all orientations. Remove one."
        raise ValueError(
            "The known dipoles include one that is silent, or two that fall on the same "
            + same
        )
    return held


@dataclass(frozen=True, eq=False)
class Located:
    """A finished search, and what it ran on."""

    scanner: Scanner
    outcome: Outcome
    #: The numbers of sources tried, if that was left open.
    steps: list[Step] | None = None
    #: The prior's typical amplitude (Am), if there was one.
    prior: float | None = None
    #: The scanner's candidates, if those are discs.
    discs: Discs | None = None
    #: All dipoles, the known ones first, if they have left the grid.
    dipoles: Dipoles | None = None
    #: The kinds of answer that were compared, the likeliest first.
    candidates: list[Candidate] | None = None


def locate(
    forward: PreparedForward, white: np.ndarray, request: Request, as_rms: bool
) -> Located:
    """Find the dipoles that are not known, by least squares or with the prior."""
    held = known_topographies(forward, request)

    def run(weighted: WeightedData) -> Located:
        scanner = Scanner(
            forward.grid, weighted.columns, held, weighted.prior, request.kind
        )
        return run_search(forward, scanner, request, weighted.n_samples)

    return by_criterion(run, forward.grid, white, held, request, as_rms)


def by_criterion(
    run: Callable[[WeightedData], Located],
    grid: Grid,
    white: np.ndarray,
    held: np.ndarray,
    request: Request,
    as_rms: bool,
) -> Located:
    """Run a search on the data as they are, or as the prior weights them."""
    if request.prior is None:
        return run(WeightedData(white, None, 0.0))

    def with_fields(weighted: WeightedData) -> tuple[Located, np.ndarray]:
        found = run(weighted)
        return found, np.r_[held, found.outcome.end.topographies]

    amplitude = None if isinstance(request.prior, str) else request.prior
    found, weighted = fit_with_prior(
        with_fields, grid, white, held, amplitude, as_rms, request.hints
    )
    return replace(found, prior=weighted.amplitude if weighted.prior else None)


def run_search(
    forward: PreparedForward,
    scanner: Scanner,
    request: Request,
    n_samples: float = 1.0,
    discs: Discs | None = None,
) -> Located:
    """Search a scanner's grid, or its discs, for as many sources as are asked for."""
    offered, n_known = scanner.kind, len(request.known.locations)
    if request.by_evidence:  # single dipoles serve to start, and for data without noise
        scanner = scanner.of_kind(Kind(offered.rotating))
    settings, start = request.settings, _start(forward, scanner, request, discs)
    count = None if request.n_sources is None else request.n_sources - n_known
    if request.by_evidence and scanner.ridges is not None and count != 0:
        places = forward.space.positions[forward.searched]
        outcome, candidates, steps = choose_kind(
            scanner.of_kind(offered), settings, count, start, n_samples, places
        )
        chosen = scanner.of_kind(candidates[0].kind)
        return Located(chosen, outcome, steps, candidates=candidates)
    if count is None:
        return Located(scanner, *count_sources(scanner, settings, start, n_samples))
    if not count:
        outcome = Outcome([empty_arrangement(scanner)])
    elif request.rival is not None:
        outcome = recursive_scan(
            scanner, count, request.rival, settings.use_weak, request.reg
        )
    else:
        outcome = search(scanner, count, settings, start)
    return Located(scanner, outcome)


def _start(
    forward: PreparedForward, scanner: Scanner, request: Request, discs: Discs | None
) -> Arrangement | None:
    """Put ``init`` on the scanner's grid: at the nearest locations, pairs or centres."""
    init, use_weak = request.init, request.settings.use_weak
    if not len(init.locations):
        return None
    locations = np.searchsorted(forward.searched, init.locations)
    flags = np.full(len(locations), use_weak)
    if scanner.kind.pairs is not None:
        n_free = (request.n_sources or 0) - len(request.known.locations)
        count = -(-max(n_free, len(locations)) // 2)
        start = nearest_mirrored(scanner, locations, count, use_weak)
    elif discs is not None:
        places = forward.space.positions
        nearest = cdist(places[init.locations], places[discs.centres]).argmin(axis=1)
        start = make_arrangement(scanner, nearest, np.ones((len(flags), 1)), flags)
    else:
        fields = rows_on_grid(forward, init.locations, init.moments, flags, False)[1]
        weights = np.einsum("qkm,qm->qk", forward.grid.take(locations), fields[:, 0])
        start = make_arrangement(scanner, locations, weights, flags)
    if not np.isfinite(start.misfit):
        raise ValueError(
            "init holds a dipole that is silent, or that repeats another one or a "
            "known one on the grid. Remove or move it."
        )
    return start
