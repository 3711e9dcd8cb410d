"""Fits of one ``Evoked``."""

import mne
from mne.utils import verbose

from .adapters.arguments import check_type
from .adapters.noise.whitener import Rank
from .adapters.prepared import prepare_forward
from .ap_operator import APOperator, prepared_of
from .pipeline.labels import with_regions
from .pipeline.request import Options, make_request
from .pipeline.solve import fit_evoked
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .support.argument_types import AnyDipoles, Extent, Labels
from .support.docstrings import fill_doc

FitAndResidual = tuple[DipoleFit, mne.Evoked]


@keeps_warnings
@verbose
@fill_doc
def alternating_projection(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    n_sources: int | str,
    *,
    prior: float | str | None = None,
    refine: bool = False,
    symmetric: bool | str = False,
    rotating: bool = False,
    extent: Extent = None,
    search: str = "pairs",
    rank: Rank = None,
    label: Labels = None,
    reduce_rank: bool | str = "auto",
    init: AnyDipoles = None,
    known: AnyDipoles = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    return_residual: bool = False,
    verbose: bool | str | None = None,
) -> DipoleFit | FitAndResidual:
    r"""Fit several dipoles together, however correlated their time courses are.

    Finds the locations and orientations, and with them the topographies :math:`A`
    (channels by sources), that minimize :math:`\min_S \|Y - A S\|_F^2` for the whitened
    data :math:`Y` (channels by samples).

    Parameters
    ----------
    {evoked}
    {fwd_cov}
    {n_sources}
    {prior}
    {refine}
    {symmetric}
    {rotating}
    {extent}
    {search}
    {rank_label}
    {reduce_rank}
    {start_stop}
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}

    See Also
    --------
    apply_ap : The same, on a forward that was prepared once.
    refine_dipoles : Move the result off the grid, and get confidence limits.

    References
    ----------
    {adler}

    Examples
    --------
    {simulated}
    >>> fit = mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, 2)
    >>> print(mne_ap.simulation.localization_error(fit, sim.dipoles).round(3))
    [0. 0.]
    """
    check_type(evoked, "evoked", mne.Evoked)
    forward = prepare_forward(evoked.info, fwd, cov, rank, with_regions(label, fwd))
    request = make_request(forward, n_sources, Options.among(locals()))
    fit = DipoleFit(fit_evoked(evoked, forward, request, borrowed=True))
    return (fit, fit.residual) if return_residual else fit


@keeps_warnings
@verbose
@fill_doc
def apply_ap(
    evoked: mne.Evoked,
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
    return_residual: bool = False,
    verbose: bool | str | None = None,
) -> DipoleFit | FitAndResidual:
    """Fit dipoles as :func:`alternating_projection` does, with a prepared operator.

    Parameters
    ----------
    {evoked}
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
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> len(mne_ap.apply_ap(sim.evoked, operator, "auto", prior="auto"))
    2
    """
    check_type(evoked, "evoked", mne.Evoked)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    fit = DipoleFit(fit_evoked(evoked, forward, request, borrowed=False))
    return (fit, fit.residual) if return_residual else fit
