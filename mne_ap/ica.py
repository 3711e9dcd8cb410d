"""Fits of the components of an ICA."""

from collections.abc import Sequence

import numpy as np
from mne.preprocessing import ICA
from mne.utils import verbose

from .adapters.ica import check_ica, pick_components
from .ap_operator import APOperator, prepared_of
from .pipeline.components import fit_components
from .pipeline.request import Options, make_request
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .result.series import DipoleFits
from .support.argument_types import AnyDipoles, Extent
from .support.docstrings import fill_doc


@keeps_warnings
@verbose
@fill_doc
def apply_ap_ica(
    ica: ICA,
    operator: APOperator,
    n_sources: int | str,
    *,
    picks: int | Sequence[int] | np.ndarray | slice | None = None,
    prior: str | None = None,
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
    """Fit dipoles to the map of each independent component.

    The maps are first brought back to sensor units, whichever way the ICA pre-whitened
    its data. Make the operator from ``ica.info``.

    Parameters
    ----------
    ica : mne.preprocessing.ICA
        A fitted ICA.
    {operator}
    {n_sources}
    picks : int | list of int | slice | None
        The components to fit. ``None`` takes all, those in ``ica.exclude`` too.
    prior : None | "auto"
        As for :func:`alternating_projection`, but no amplitude can be given.
    {refine}
    {symmetric}
    rotating : bool
        Must be False: a map has no time in which to turn.
    {extent}
    {search}
    {reduce_rank}
    {start_stop}
    {n_jobs}
    {verbose}

    Returns
    -------
    fits : DipoleFits
        One :class:`DipoleFit` a component, with one sample. Their table has the columns
        ``component`` and ``rv_percent``: see :attr:`DipoleFit.residual_variance`. Together
        they print as a table, and have a report and a methods paragraph.

    Notes
    -----
    A map has no scale, and its sign is arbitrary. So **amplitudes are not in Am**: the
    strongest dipole of each fit has size 1, in its :class:`mne.Dipole`, its source
    estimate and the column ``rel_amplitude``, and ``explained``, ``residual`` and
    ``prior`` are scaled to match. For moments in Am, pass a recording to
    :meth:`DipoleFit.get_sources`, after ``ica.apply(raw, include=[component],
    n_pca_components=ica.n_components_)`` has left only that component in it.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> raw = mne.io.RawArray(sim.evoked.data, sim.evoked.info)
    >>> ica = mne.preprocessing.ICA(2, method="infomax").fit(raw, verbose="error")
    >>> fits = mne_ap.apply_ap_ica(ica, operator, 1)
    >>> fits.to_data_frame().component.tolist()
    [0, 1]
    """
    check_ica(ica)
    if prior is not None and not (isinstance(prior, str) and prior == "auto"):
        raise ValueError(
            f'A map has no scale, so prior must be None or "auto" here, got {prior!r}.'
        )
    if rotating:
        raise ValueError(
            "A component has one map, so its dipoles cannot turn. Leave rotating=True out."
        )
    components = pick_components(ica, picks)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    fits = fit_components(ica, components, forward, request, n_jobs)
    return DipoleFits(map(DipoleFit, fits))
