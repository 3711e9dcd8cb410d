"""Fits of many epochs or windows, in parallel."""

import mne
from mne.utils import verbose

from .adapters.arguments import check_type
from .adapters.pieces import epoch_pieces, window_pieces
from .adapters.sensors.baseline import warn_of_offsets
from .ap_operator import APOperator, prepared_of
from .pipeline.pieces import fit_pieces
from .pipeline.request import Options, make_request
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .result.series import DipoleFits
from .support.argument_types import AnyDipoles, Extent
from .support.docstrings import fill_doc


@keeps_warnings
@verbose
@fill_doc
def apply_ap_epochs(
    epochs: mne.BaseEpochs,
    operator: APOperator,
    n_sources: int | str,
    *,
    prior: float | str | None = None,
    refine: bool = False,
    symmetric: bool | str = False,
    rotating: bool = False,
    extent: Extent = None,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    init: AnyDipoles = None,
    known: AnyDipoles = None,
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
    {prior}
    {refine}
    {symmetric}
    {rotating}
    {extent}
    {search}
    {reduce_rank}
    {start_stop}
    {n_jobs}
    {verbose}

    Returns
    -------
    fits : DipoleFits
        A list with one :class:`DipoleFit` for each good epoch.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> epochs = mne.EpochsArray([sim.evoked.data] * 3, sim.evoked.info)
    >>> mne_ap.apply_ap_epochs(epochs, operator, 2)
    <DipoleFits | 3 fits, 6 dipoles>
    """
    check_type(epochs, "epochs", mne.BaseEpochs)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    pieces = epoch_pieces(epochs, forward.rows_for(epochs.info))
    warn_of_offsets(epochs, forward.channels.names)
    fits = fit_pieces(pieces, epochs.info, forward, request, n_jobs)
    return DipoleFits(map(DipoleFit, fits))


@keeps_warnings
@verbose
@fill_doc
def apply_ap_windows(
    inst: mne.Evoked | mne.io.BaseRaw,
    operator: APOperator,
    n_sources: int | str,
    duration: float,
    step: float,
    *,
    prior: float | str | None = None,
    refine: bool = False,
    symmetric: bool | str = False,
    rotating: bool = False,
    extent: Extent = None,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    init: AnyDipoles = None,
    known: AnyDipoles = None,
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
    {prior}
    {refine}
    {symmetric}
    {rotating}
    {extent}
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

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> mne_ap.apply_ap_windows(sim.evoked, operator, 2, duration=0.02, step=0.01)
    <DipoleFits | 4 fits, 8 dipoles>
    """
    check_type(inst, "inst", mne.Evoked, mne.io.BaseRaw)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    rows = forward.rows_for(inst.info)
    pieces = window_pieces(inst, rows, duration, step, reject_by_annotation)
    if isinstance(inst, mne.Evoked):
        warn_of_offsets(inst, forward.channels.names)
    fits = fit_pieces(pieces, inst.info, forward, request, n_jobs)
    return DipoleFits(map(DipoleFit, fits))
