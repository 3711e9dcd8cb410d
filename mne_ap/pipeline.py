"""One fit, from checked samples to its records: what every public function runs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mne.utils import logger

from .ap_operator import APOperator
from .messages import warn
from .request import Request
from .result import table
from .result.assemble import cancelling_pairs, distinct, solve_sources
from .result.fit import DipoleFit
from .result.parts import Alternative, Recording, SourceCount, Sources, Trace
from .solver.baselines import recursive_scan
from .solver.count import MOST_SOURCES, count_sources
from .solver.grid import SILENT_DIRECTION
from .solver.layout import Layout, empty_layout, make_layout
from .solver.noise import gap_in_sigmas
from .solver.orient import solve_orientations
from .solver.scan import Scanner, independent, remove
from .solver.search import Outcome, search

_NEARLY_EXACT = 1e-6  # a misfit so small that the float32 grid limits the orientations


@dataclass(frozen=True, eq=False)
class Solved:
    """A fit without its recording: small enough to send between processes."""

    sources: Sources
    trace: Trace
    maps: np.ndarray | None
    warnings: list[str]


def solve(
    operator: APOperator,
    data: np.ndarray,
    request: Request,
    *,
    with_maps: bool = False,
    as_rms: bool = False,
) -> Solved:
    """Fit samples in sensor units, in the order of the operator's channels."""
    white = operator._whitener.matrix @ data
    held = _known_topographies(operator, request)
    scanner = Scanner(operator._grid, white, held)
    outcome, count = _run(operator, scanner, request)
    layout, known = outcome.end, request.known

    moments, found = _exact_fields(operator, scanner, layout, request.baseline is None)
    locations = np.r_[known.locations, operator._searched[layout.locations]]
    topographies = np.r_[held, found]
    is_known = np.arange(len(locations)) < len(held)
    positions = operator._sites.positions[locations]
    orientations = np.einsum(
        "qa,qax->qx", np.r_[known.moments, moments], operator._axes[locations]
    )
    placed = np.stack([positions, orientations], axis=1)
    sources, order = solve_sources(
        operator._whitener,
        white,
        topographies,
        signed=is_known | (operator._axes.shape[1] == 1),
        as_rms=as_rms,
        positions=positions,
        orientations=orientations,
        given=np.r_[known.given, placed[len(held) :]],
        locations=locations,
        known=is_known,
        full_rank=np.r_[np.ones(len(held), bool), layout.full],
    )
    trace = Trace(
        request.baseline or request.settings.search,
        request.settings.reduce_rank,
        operator._whitener.rank,
        outcome.n_sweeps,
        outcome.converged,
        np.array([100 * (1 - step.misfit) for step in outcome.path]).round(8),
        _alternatives(operator, scanner, outcome, sources),
        count,
        operator.rank,
    )
    maps = None
    if with_maps and not len(held):  # the scanner still has the products that they need
        maps = _scan_maps(operator, scanner, layout.topographies, layout.full)[order]
    elif with_maps:
        maps = scan_maps(operator, data, sources)
    warnings = _warnings(request, sources, trace) + cancel_warnings(
        topographies[order], white
    )
    return Solved(sources, trace, maps, warnings)


def _known_topographies(operator: APOperator, request: Request) -> np.ndarray:
    held = request.known.topographies(operator)
    loudest = np.linalg.norm(operator._white_gain(request.known.locations), axis=(1, 2))
    silent = ~(np.linalg.norm(held, axis=1) > SILENT_DIRECTION * loudest)
    if silent.any() or not independent(held):
        raise ValueError(
            "The known dipoles include one that is silent, or two that fall on the same "
            "location and orientation. Remove or turn one."
        )
    return held


def _run(
    operator: APOperator, scanner: Scanner, request: Request
) -> tuple[Outcome, SourceCount | None]:
    settings, n_known = request.settings, len(request.known.locations)
    full = settings.reduce_rank is not True
    start = None
    if len(request.init.locations):
        locations = np.searchsorted(operator._searched, request.init.locations)
        fields = request.init.topographies(operator)
        weights = np.einsum("qkm,qm->qk", operator._grid.take(locations), fields)
        start = make_layout(scanner, locations, weights, np.full(len(locations), full))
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
        return recursive_scan(scanner, count, request.baseline, full, request.reg), None
    return search(scanner, count, settings, start), None


def _exact_fields(
    operator: APOperator, scanner: Scanner, layout: Layout, may_turn: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give unit moments, in the gain's axes, and their float64 topographies."""
    grid, weights = operator._grid, layout.weights
    gain = operator._white_gain(operator._searched[layout.locations])
    if gain.shape[1] == 1:
        return np.ones((len(gain), 1)), gain[:, 0]
    basis = grid.moments[:, :, layout.locations].transpose(2, 0, 1)
    if may_turn and len(layout) and layout.misfit < _NEARLY_EXACT:
        allowed = (grid.strong[:, layout.locations] | layout.full).T[:, :, None]
        vectors = remove(scanner.held, allowed * basis @ gain)
        weights = solve_orientations(vectors[None], scanner.data, weights[None])[0][0]
    moments = np.einsum("qk,qka->qa", weights, basis)
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    return moments, np.einsum("qa,qam->qm", moments, gain)


def _alternatives(
    operator: APOperator, scanner: Scanner, outcome: Outcome, sources: Sources
) -> list[Alternative]:
    rivals = sorted(outcome.rivals, key=lambda rival: rival.misfit)
    known, grid = sources.positions[sources.known], operator._sites.positions
    places = (np.r_[known, grid[operator._searched[r.locations]]] for r in rivals)
    return [
        Alternative(
            positions,
            100 * (1 - max(rivals[i].misfit, outcome.end.misfit)),
            gap_in_sigmas(scanner, outcome.end, rivals[i]),
        )
        for i, positions in distinct(sources.positions, places).items()
    ]


def scan_maps(operator: APOperator, data: np.ndarray, sources: Sources) -> np.ndarray:
    """Compute the scan maps of a finished fit."""
    whiten = operator._whitener.matrix
    fields = sources.fields @ whiten.T
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)
    scanner = Scanner(operator._grid, whiten @ data)
    return _scan_maps(operator, scanner, fields, sources.full_rank)


def _scan_maps(
    operator: APOperator, scanner: Scanner, topographies: np.ndarray, full: np.ndarray
) -> np.ndarray:
    maps = np.zeros((len(topographies), len(operator._axes)), np.float32)
    for source, row in enumerate(maps):
        others = np.delete(topographies, source, axis=0)
        row[operator._searched] = 100 * scanner.fit_map(others, bool(full[source]))
    return maps


def _warnings(request: Request, sources: Sources, trace: Trace) -> list[str]:
    found = []
    if not trace.converged:
        found.append(
            f"The fit has not settled after max_iter={request.settings.max_iter} sweeps; "
            f"it has reached a gof of {sources.gof:.3f} %. Raise max_iter or tol, or ask "
            "for fewer sources."
        )
    if request.n_sources is None and (~sources.known).sum() == MOST_SOURCES:
        found.append(
            f'n_sources="auto" stopped at its limit of {MOST_SOURCES}. The activity may '
            "not be focal, or the covariance may not describe the noise: check it with "
            "evoked.plot_white, or give a number."
        )
    return found


def cancel_warnings(topographies: np.ndarray, white: np.ndarray) -> list[str]:
    """Word a warning if dipoles nearly cancel each other."""
    pairs = ", ".join(f"{i} and {j}" for i, j in cancelling_pairs(topographies, white))
    text = (
        f"Dipoles {pairs} nearly cancel each other, so their amplitudes mean nothing. "
        "Ask for fewer sources, or check the head model."
    )
    return [text] if pairs else []


def finish(
    operator: APOperator, solved: Solved, recording: Recording, data: np.ndarray
) -> DipoleFit:
    """Join a solution and its recording. Missing maps are computed when asked for."""
    maps = solved.maps
    later = partial(scan_maps, operator, data, solved.sources)
    return DipoleFit(
        solved.sources,
        solved.trace,
        recording,
        operator._sites,
        later if maps is None else maps,
    )


def announce(fit: DipoleFit, warnings: list[str]) -> DipoleFit:
    """Log a fit, and raise its warnings."""
    for line in [f"Fitted {table.headline(fit)}", *table.remarks(fit)]:
        logger.info(line)
    for message in warnings:
        warn(message)
    return fit
