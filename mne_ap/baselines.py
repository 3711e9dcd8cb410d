"""The rival methods, on the same adapters and scan, for comparisons."""

from dataclasses import replace
from typing import Any

import mne
from mne.utils import verbose

from .adapters.arguments import check_n_sources, check_type
from .adapters.prepared import prepare_forward
from .adapters.whitening import Rank
from .fitting import FitAndResidual
from .pipeline.request import make_request
from .pipeline.solve import fit_evoked
from .result.fit import DipoleFit
from .solver.search.rivals import DEFAULT_REG, ORTHONORMAL
from .support.docstrings import fill_doc
from .support.numbers import check_number


def _fit(
    method: str,
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    n_sources: Any,
    rank: Rank,
    label: Any,
    reduce_rank: Any,
    return_residual: bool,
    reg: Any = DEFAULT_REG,
) -> DipoleFit | FitAndResidual:
    check_type(evoked, "evoked", mne.Evoked)
    count = check_n_sources(n_sources, allow_auto=False)
    if not isinstance(reduce_rank, bool):
        raise ValueError(
            f"reduce_rank must be True or False here, got {reduce_rank!r}."
        )
    reg = check_number(reg, "reg")
    forward = prepare_forward(evoked.info, fwd, cov, rank, label)
    request = make_request(forward, count, search="single", reduce_rank=reduce_rank)
    request = replace(request, baseline=method, reg=reg)
    fit = DipoleFit(fit_evoked(evoked, forward, request, borrowed=True))
    return (fit, fit.residual) if return_residual else fit


@verbose
@fill_doc
def rap_music(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    n_sources: int,
    *,
    orthonormalize: bool = False,
    rank: Rank = None,
    label: Any = None,
    reduce_rank: bool = False,
    return_residual: bool = False,
    verbose: bool | str | None = None,
) -> DipoleFit | FitAndResidual:
    r"""Find dipoles by RAP-MUSIC (Mosher and Leahy, 1999).

    Each step takes the topography :math:`l` with the largest
    :math:`\|\Phi' Q l\| / \|Q l\|`. :math:`\Phi` holds the data's ``n_sources`` leading
    singular vectors, and :math:`Q` projects out the sources found.

    Parameters
    ----------
    {baseline_inputs}
    orthonormalize : bool
        Whether to make :math:`Q \Phi` orthonormal again. ``True`` is the published
        subspace correlation, and more accurate for correlated sources; ``False`` is
        what :func:`mne.beamformer.rap_music` does.
    {rank_label}
    {baseline_reduce_rank}
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}
    """
    options = rank, label, reduce_rank, return_residual
    method = ORTHONORMAL if orthonormalize else "rap_music"
    return _fit(method, evoked, fwd, cov, n_sources, *options)


@verbose
@fill_doc
def trap_music(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    n_sources: int,
    *,
    rank: Rank = None,
    label: Any = None,
    reduce_rank: bool = False,
    return_residual: bool = False,
    verbose: bool | str | None = None,
) -> DipoleFit | FitAndResidual:
    r"""Find dipoles by truncated RAP-MUSIC (Mäkelä et al., 2018).

    As :func:`rap_music`, but after :math:`j` of :math:`n` sources the subspace is the
    :math:`n - j` leading singular vectors of :math:`Q \Phi`. MNE's function of this
    name takes no new decomposition, and so differs.

    Parameters
    ----------
    {baseline_inputs}
    {rank_label}
    {baseline_reduce_rank}
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}
    """
    options = rank, label, reduce_rank, return_residual
    return _fit("trap_music", evoked, fwd, cov, n_sources, *options)


@verbose
@fill_doc
def rap_beamformer(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    n_sources: int,
    *,
    reg: float = DEFAULT_REG,
    rank: Rank = None,
    label: Any = None,
    reduce_rank: bool = False,
    return_residual: bool = False,
    verbose: bool | str | None = None,
) -> DipoleFit | FitAndResidual:
    r"""Find dipoles by a recursive beamformer, after Ilmoniemi and Sarvas (2019).

    Each step takes the topography :math:`l` with the largest
    :math:`l' Q l / l' (Q C Q)^+ l`. :math:`C` is the whitened data's covariance with
    diagonal loading, and :math:`Q` projects out the sources found. This formula has
    not been checked against the book.

    Parameters
    ----------
    {baseline_inputs}
    reg : float
        The loading, as a multiple of the mean eigenvalue of :math:`C`.
    {rank_label}
    {baseline_reduce_rank}
    {return_residual}
    {verbose}

    Returns
    -------
    {fit_residual}
    """
    options = rank, label, reduce_rank, return_residual, reg
    return _fit("rap_beamformer", evoked, fwd, cov, n_sources, *options)
