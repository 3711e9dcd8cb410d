"""One fit, from checked samples to its record."""

from dataclasses import dataclass
from functools import partial

import mne
import numpy as np

from ..adapters.arguments import check_below_rank
from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..result.parts import (
    FitRecord,
    Recording,
    Sources,
    Trace,
    recording_of,
)
from .locate import locate
from .maps import scan_maps
from .patches import locate_patches
from .request import Request
from .sources import make_sources
from .trace import make_trace
from .warnings import (
    announce,
    cancel_warnings,
    midline_warnings,
    noise_warnings,
    search_warnings,
)


@dataclass(frozen=True, eq=False)
class Solved:
    """A fit without its recording: small enough to send between processes."""

    sources: Sources
    trace: Trace
    maps: np.ndarray | None
    warnings: list[str]


def solve(
    forward: PreparedForward,
    data: np.ndarray,
    request: Request,
    *,
    with_maps: bool = False,
    as_rms: bool = False,
) -> Solved:
    """Fit samples in sensor units, in the order of the forward's channels."""
    whiten = forward.whitener.matrix
    white = whiten @ data
    if request.radii is None:
        located = locate(forward, white, request, as_rms)
        sources = make_sources(forward, request, located, white, as_rms)
    else:
        located, sources = locate_patches(forward, white, request, as_rms)
    trace = make_trace(forward, request, located, white, sources)
    maps = scan_maps(forward, data, sources, located.scanner) if with_maps else None
    warnings = search_warnings(request, located, sources)
    warnings += cancel_warnings(sources.fields @ whiten.T, white)
    warnings += midline_warnings(sources)
    if request.n_sources is None and request.has_noise:
        warnings += noise_warnings(forward, sources, white, 'n_sources="auto"')
    return Solved(sources, trace, maps, warnings)


def finish(
    forward: PreparedForward, solved: Solved, recording: Recording, data: np.ndarray
) -> FitRecord:
    """Join a solution and its recording. Missing maps are computed when asked for."""
    later = partial(scan_maps, forward, data, solved.sources)
    maps = later if solved.maps is None else solved.maps
    return FitRecord(solved.sources, solved.trace, recording, forward.sites, maps)


def fit_evoked(
    evoked: mne.Evoked, forward: PreparedForward, request: Request, *, borrowed: bool
) -> FitRecord:
    """Check an average and fit it. A ``borrowed`` forward is not kept alive."""
    rows = forward.rows_for(evoked.info)
    data = read_evoked(evoked, rows, forward.channels, forward.whitener)
    narrowed = forward.narrowed_to(evoked.data[rows], request.n_sources)
    check_below_rank(request.n_sources, narrowed.rank)
    with_maps = borrowed or narrowed is not forward
    solved = solve(narrowed, data, request, with_maps=with_maps)
    fit = finish(narrowed, solved, recording_of(evoked, forward.channels, data), data)
    announce(fit, solved.warnings)
    return fit


def fit_factor(
    data: np.ndarray,
    n_samples: int,
    what: str,
    forward: PreparedForward,
    request: Request,
) -> FitRecord:
    """Fit a factor of a covariance or cross-spectrum that came from so many samples."""
    forward = forward.narrowed_to(data, request.n_sources, n_samples)
    check_below_rank(request.n_sources, forward.rank)
    solved = solve(forward, data, request, as_rms=True)
    recording = Recording(forward.info, forward.channels, None, np.zeros(1), 1, what)
    fit = finish(forward, solved, recording, data)
    announce(fit, solved.warnings)
    return fit
