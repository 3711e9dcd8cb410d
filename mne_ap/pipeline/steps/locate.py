"""Running the search that a request asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...adapters.prepared import PreparedForward
from ...solver.arrangement import Arrangement, empty_arrangement, make_arrangement
from ...solver.grid import SILENT_DIRECTION, Grid
from ...solver.inference.count import Step, count_sources
from ...solver.inference.prior import WeightedData, fit_with_prior
from ...solver.offgrid.dipoles import Dipoles
from ...solver.projection import independent
from ...solver.scan import Scanner
from ...solver.search.discs import Discs
from ...solver.search.records import Outcome
from ...solver.search.rivals import recursive_scan
from ...solver.search.symmetric import search_symmetric
from ...solver.search.whole import search
from ..request import Request


def known_topographies(forward: PreparedForward, request: Request) -> np.ndarray:
    """Give the whitened fields of the known dipoles, which must be distinct."""
    held = request.known.topographies(forward)
    check_known(held, forward.white_gain(request.known.locations))
    return held


def check_known(held: np.ndarray, gains: np.ndarray) -> None:
    """Refuse topographies that repeat, or are silent beside their places' gains."""
    loudest = np.linalg.norm(gains, axis=(1, 2))
    silent = ~(np.linalg.norm(held, axis=1) > SILENT_DIRECTION * loudest)
    if silent.any() or not independent(held):
        raise ValueError(
            "The known dipoles include one that is silent, or two that fall on the same "
            "location and orientation. Remove or turn one."
        )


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


def locate(
    forward: PreparedForward, white: np.ndarray, request: Request, as_rms: bool
) -> Located:
    """Find the dipoles that are not known, by least squares or with the prior."""
    held = known_topographies(forward, request)

    def run(weighted: WeightedData) -> Located:
        scanner = Scanner(forward.grid, weighted.columns, held, weighted.prior)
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
    forward: PreparedForward, scanner: Scanner, request: Request, n_samples: float = 1.0
) -> Located:
    """Search a scanner's grid for as many sources as are asked for."""
    settings, start = request.settings, _start(forward, scanner, request)
    if request.n_sources is None:
        counted = count_sources(scanner, settings, start, n_samples, request.pairs)
        return Located(scanner, *counted)
    count = request.n_sources - len(request.known.locations)
    if not count:
        outcome = Outcome([empty_arrangement(scanner)])
    elif request.rival is not None:
        outcome = recursive_scan(
            scanner, count, request.rival, settings.use_weak, request.reg
        )
    elif request.pairs is not None:
        outcome = search_symmetric(scanner, count, settings, request.pairs)
    else:
        outcome = search(scanner, count, settings, start)
    return Located(scanner, outcome)


def _start(
    forward: PreparedForward, scanner: Scanner, request: Request
) -> Arrangement | None:
    if not len(request.init.locations):
        return None
    locations = np.searchsorted(forward.searched, request.init.locations)
    fields = request.init.topographies(forward)
    weights = np.einsum("qkm,qm->qk", forward.grid.take(locations), fields)
    use_weak = np.full(len(locations), request.settings.use_weak)
    start = make_arrangement(scanner, locations, weights, use_weak)
    if not np.isfinite(start.misfit):
        raise ValueError(
            "init holds a dipole that is silent, or that repeats another one or a "
            "known one on the grid. Remove or move it."
        )
    return start
