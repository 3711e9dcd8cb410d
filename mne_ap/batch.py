"""Fits of many epochs or windows, in parallel."""

from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose

from .adapters.arguments import check_below_rank, check_type
from .adapters.data import check_samples, warn_if_implausible
from .adapters.pieces import Pieces, epoch_pieces, window_pieces
from .ap_operator import APOperator
from .docs import fill_doc
from .fitting import check_request
from .jobs import run_jobs
from .messages import warn
from .pipeline import Solved, finish, solve
from .request import Request
from .result.parts import Recording, detached
from .result.series import DipoleFits


@verbose
@fill_doc
def apply_ap_epochs(
    epochs: mne.BaseEpochs,
    operator: APOperator,
    n_sources: int | str,
    *,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    init: Any = None,
    known: Any = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    n_jobs: int | None = None,
    verbose: bool | str | None = None,
) -> DipoleFits:
    """Fit dipoles to each epoch on its own: single trials, or spikes.

    Parameters
    ----------
    epochs : mne.Epochs
        The data, cropped to the window to fit.
    {operator}
    {n_sources}
    {search}
    {reduce_rank}
    {start_stop}
    {n_jobs}
    {verbose}

    Returns
    -------
    fits : DipoleFits
        A list with one :class:`DipoleFit` for each good epoch.
    """
    check_type(epochs, "epochs", mne.BaseEpochs)
    request = check_request(
        operator, n_sources, search, reduce_rank, init, known, max_iter, tol
    )
    pieces = epoch_pieces(epochs, operator._rows_for(epochs.info))
    return _fit_pieces(pieces, epochs.info, operator, request, n_jobs)


@verbose
@fill_doc
def apply_ap_windows(
    inst: mne.Evoked | mne.io.BaseRaw,
    operator: APOperator,
    n_sources: int | str,
    duration: float,
    step: float,
    *,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    init: Any = None,
    known: Any = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    reject_by_annotation: bool = True,
    n_jobs: int | None = None,
    verbose: bool | str | None = None,
) -> DipoleFits:
    """Fit dipoles in a window that moves along a recording.

    Parameters
    ----------
    inst : mne.Evoked | mne.io.Raw
        The data. A Raw is read one window at a time.
    {operator}
    {n_sources}
    duration : float
        The length of a window (s), rounded to samples. Only whole windows are fitted.
    step : float
        The time from the start of one window to that of the next (s).
    {search}
    {reduce_rank}
    {start_stop}
    reject_by_annotation : bool
        Whether to skip windows of a Raw that touch an annotation starting with "bad".
    {n_jobs}
    {verbose}

    Returns
    -------
    fits : DipoleFits
        A list with one :class:`DipoleFit` a window, whose times are ``inst.times``.
    """
    check_type(inst, "inst", mne.Evoked, mne.io.BaseRaw)
    request = check_request(
        operator, n_sources, search, reduce_rank, init, known, max_iter, tol
    )
    rows = operator._rows_for(inst.info)
    pieces = window_pieces(inst, rows, duration, step, reject_by_annotation)
    return _fit_pieces(pieces, inst.info, operator, request, n_jobs)


def _fit_pieces(
    pieces: Pieces,
    info: mne.Info,
    operator: APOperator,
    request: Request,
    n_jobs: int | None,
) -> DipoleFits:
    channels, whitener = operator._channels, operator._whitener

    def read(index: int) -> np.ndarray:
        return check_samples(
            pieces.read(index), channels, whitener, pieces.describe(index)
        )

    # The first pieces together show a reduced rank that one alone is too short for.
    n_first = -(-2 * operator.rank // pieces.n_samples)
    first = np.hstack([read(i) for i in range(0, len(pieces), pieces.apart)[:n_first]])
    warn_if_implausible(first, channels, whitener)
    operator = operator._narrowed_to(first, request.n_sources)
    check_below_rank(request.n_sources, operator.rank)
    _ = operator._grid.spread  # once here, not once a worker

    info, fits, warnings = detached(info), DipoleFits(), {}
    tasks = ((operator, read(index), request) for index in range(len(pieces)))
    for index, (solved, data) in enumerate(
        run_jobs(_solve, tasks, len(pieces), n_jobs)
    ):
        times, comment = pieces.times(index), pieces.comment(index)
        origin = pieces.origin(index) if pieces.origin else {}
        recording = Recording(
            info, channels, data, times, pieces.nave, comment, **origin
        )
        fits.append(finish(operator, solved, recording, data))
        if solved.warnings:
            warnings[index] = " ".join(solved.warnings)
    logger.info(f"Made {len(fits)} fits; {sum(fit.tie for fit in fits)} of them tie")
    if warnings:
        indices = ", ".join(map(str, list(warnings)[:20])) + ", ..." * (
            len(warnings) > 20
        )
        warn(
            f"{len(warnings)} of {len(fits)} fits need attention ({indices}). The first: "
            f"{next(iter(warnings.values()))}"
        )
    return fits


def _solve(
    operator: APOperator, data: np.ndarray, request: Request
) -> tuple[Solved, np.ndarray]:
    projected = operator._whitener.project(data)
    return solve(operator, projected, request), projected
