"""Fits of many epochs or windows, in parallel."""

from itertools import chain

import mne
import numpy as np
from mne.utils import logger

from ..adapters.arguments import check_below_rank
from ..adapters.data import check_samples, warn_if_implausible
from ..adapters.pieces import Pieces
from ..adapters.prepared import PreparedForward
from ..adapters.sensors.channels import detached
from ..result.parts import FitRecord
from ..result.recording import Recording
from ..solver.search.in_step import MOST_COMPONENTS
from ..support.jobs import run_quietly, with_progress
from ..support.messages import collecting, warn_in_passing
from .request import Request
from .solve import Solved, finish, goes_in_step, solve, solve_in_step

#: The windows' lengths that one block of shared samples spans. Longer blocks repeat
#: fewer samples at their seams, but a single fit keeps its whole block alive.
_BLOCK_LENGTHS = 16
#: The memory for pieces that are searched in step, and their most; more gain nothing.
_BLOCK_BYTES, _MOST_IN_STEP = 2**26, 64
_COPIES = 4  # of a piece's samples: as read, projected, whitened and scaled


def fit_pieces(
    pieces: Pieces,
    info: mne.Info,
    forward: PreparedForward,
    request: Request,
    n_jobs: int | None,
) -> list[FitRecord]:
    """Fit each stretch of a recording, in the subspace that the first ones span."""
    # The first pieces together show a reduced rank that one alone is too short for.
    n_first = -(-2 * forward.rank // pieces.n_samples)
    indices = range(0, len(pieces), pieces.apart)[:n_first]
    first = np.hstack([_read(pieces, index, forward) for index in indices])
    with collecting("checks"):
        warn_if_implausible(first, forward.channels, forward.whitener)
        forward = forward.narrowed_to(first, request.n_sources)
    request = request.for_data(forward, info["sfreq"], pieces.nave)
    return fit_each(pieces, info, forward, request, n_jobs)


def fit_each(
    pieces: Pieces,
    info: mne.Info,
    forward: PreparedForward,
    request: Request,
    n_jobs: int | None,
) -> list[FitRecord]:
    """Fit each piece on its own. Each keeps its warnings, and one sums them up."""
    check_below_rank(request.n_sources, forward.rank)
    forward.grid.prepare_for_many_fits()  # once here, not once a worker
    if request.radii is not None:
        _ = forward.disc_model(request.radii).coarse.grid.spread

    info, fits, warnings = detached(info), [], {}
    shared = None if pieces.starts is None else _SharedSamples(pieces.starts)
    size = _block_size(pieces, forward) if goes_in_step(request) else 1
    blocks = [range(len(pieces))[i : i + size] for i in range(0, len(pieces), size)]
    tasks = (([_read(pieces, i, forward) for i in block], request) for block in blocks)
    done = chain.from_iterable(run_quietly(_solve, forward, tasks, len(blocks), n_jobs))
    for index, (solved, data) in enumerate(with_progress(done, len(pieces))):
        if shared is not None:
            data = shared.keep(index, data)
        times, comment = pieces.times(index), pieces.comment(index)
        origin = pieces.origin(index) if pieces.origin else {}
        recording = Recording(
            info, forward.channels, data, times, pieces.nave, comment, **origin
        )
        fit = finish(forward, solved, recording, data).with_cautions(solved.cautions)
        fits.append(fit)
        if fit.warnings:
            warnings[index] = " ".join(fit.warnings)
    logger.info(
        f"Made {len(fits)} fits; {sum(fit.log.tie for fit in fits)} of them tie"
    )
    if warnings:
        indices = ", ".join(map(str, list(warnings)[:20])) + ", ..." * (
            len(warnings) > 20
        )
        warn_in_passing(
            f"{len(warnings)} of {len(fits)} fits need attention ({indices}). The first: "
            f"{next(iter(warnings.values()))}"
        )
    return fits


class _SharedSamples:
    """A copy of the fitted samples, held once however many windows overlap there."""

    def __init__(self, starts: np.ndarray) -> None:
        self._starts, self._block = starts, np.empty((0, 0))
        #: The block's first sample in the recording, and how many it has been given.
        self._first = self._filled = 0

    def keep(self, index: int, data: np.ndarray) -> np.ndarray:
        """Take the next window's data, and give a read-only view of them."""
        start, length = self._starts[index], data.shape[1]
        if start + length > self._first + self._block.shape[1]:
            stop = np.searchsorted(self._starts, start + _BLOCK_LENGTHS * length)
            run = self._starts[index:stop]
            last = run[np.r_[np.diff(run) >= length, True].argmax()]  # up to a gap
            self._block = np.empty((len(data), last + length - start))
            self._first, self._filled = start, 0
        offset = start - self._first
        self._block[:, self._filled : offset + length] = data[
            :, self._filled - offset :
        ]
        self._filled = offset + length
        view = self._block[:, offset : self._filled]
        view.flags.writeable = False
        return view


def _read(pieces: Pieces, index: int, forward: PreparedForward) -> np.ndarray:
    data, what = pieces.read(index), pieces.describe(index)
    return check_samples(data, forward.channels, forward.whitener, what)


def _block_size(pieces: Pieces, forward: PreparedForward) -> int:
    """Give the number of pieces that are searched in step."""
    products = MOST_COMPONENTS * forward.grid.basis[0].nbytes
    samples = _COPIES * np.float64().nbytes * len(forward.gain_rows) * pieces.n_samples
    return int(np.clip(_BLOCK_BYTES // (products + samples), 1, _MOST_IN_STEP))


def _solve(
    forward: PreparedForward, block: list[np.ndarray], request: Request
) -> list[tuple[Solved, np.ndarray]]:
    projected = [forward.whitener.project(data) for data in block]
    if len(block) > 1:
        solved = solve_in_step(forward, projected, request)
    else:
        solved = [solve(forward, projected[0], request)]
    return list(zip(solved, projected, strict=True))
