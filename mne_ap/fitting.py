"""Fits of one ``Evoked``."""

from typing import Any

import mne
from mne.utils import verbose

from .adapters.arguments import (
    check_below_rank,
    check_n_sources,
    check_type,
    make_settings,
)
from .adapters.data import read_evoked
from .adapters.whitening import Rank
from .ap_operator import APOperator, borrow_operator
from .docs import fill_doc
from .pipeline import announce, finish, solve
from .request import Request, make_request
from .result.fit import DipoleFit
from .result.parts import recording_of

FitAndResidual = tuple[DipoleFit, mne.Evoked]


@verbose
@fill_doc
def alternating_projection(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance,
    n_sources: int | str,
    *,
    search: str = "pairs",
    rank: Rank = None,
    label: Any = None,
    reduce_rank: bool | str = "auto",
    init: Any = None,
    known: Any = None,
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
    """
    check_type(evoked, "evoked", mne.Evoked)
    count = check_n_sources(n_sources)
    settings = make_settings(search, reduce_rank, max_iter, tol)
    operator = borrow_operator(evoked.info, fwd, cov, rank, label)
    request = make_request(operator, count, settings, init, known)
    return fit_evoked(evoked, operator, request, return_residual, borrowed=True)


@verbose
@fill_doc
def apply_ap(
    evoked: mne.Evoked,
    operator: APOperator,
    n_sources: int | str,
    *,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    init: Any = None,
    known: Any = None,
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
    {search}
    {reduce_rank}
    {start_stop}
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}
    """
    check_type(evoked, "evoked", mne.Evoked)
    request = check_request(
        operator, n_sources, search, reduce_rank, init, known, max_iter, tol
    )
    return fit_evoked(evoked, operator, request, return_residual, borrowed=False)


def check_request(
    operator: APOperator,
    n_sources: Any,
    search: Any,
    reduce_rank: Any,
    init: Any,
    known: Any,
    max_iter: Any,
    tol: Any,
) -> Request:
    """Check the arguments that all the ``apply_ap`` functions share."""
    check_type(operator, "operator", APOperator)
    settings = make_settings(search, reduce_rank, max_iter, tol)
    return make_request(operator, check_n_sources(n_sources), settings, init, known)


def fit_evoked(
    evoked: mne.Evoked,
    operator: APOperator,
    request: Request,
    return_residual: bool,
    *,
    borrowed: bool,
) -> DipoleFit | FitAndResidual:
    """Check the data and fit them. A ``borrowed`` operator is not kept alive."""
    rows = operator._rows_for(evoked.info)
    data = read_evoked(evoked, rows, operator._channels, operator._whitener)
    narrowed = operator._narrowed_to(evoked.data[rows], request.n_sources)
    check_below_rank(request.n_sources, narrowed.rank)
    solved = solve(
        narrowed, data, request, with_maps=borrowed or narrowed is not operator
    )
    recording = recording_of(evoked, operator._channels, data)
    fit = announce(finish(narrowed, solved, recording, data), solved.warnings)
    return (fit, fit.residual) if return_residual else fit
