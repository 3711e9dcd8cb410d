"""Fits of a covariance or a cross-spectral density: the cost needs nothing else."""

from typing import Any

import mne
from mne.utils import verbose

from .adapters.arguments import check_type
from .adapters.data import factor_of, independent_samples
from .ap_operator import APOperator, prepared_of
from .pipeline.request import Options, make_request
from .pipeline.solve import fit_factor
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .support.argument_types import AnyDipoles, Extent
from .support.docstrings import fill_doc


@keeps_warnings
@verbose
@fill_doc
def apply_ap_cov(
    data_cov: mne.Covariance,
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
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Fit dipoles to the covariance of some data.

    Parameters
    ----------
    data_cov : mne.Covariance
        The full covariance of the activity. The operator has that of the noise.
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
    {verbose}

    Returns
    -------
    fit : DipoleFit
        Dipoles with one sample, at time zero. The amplitude is the root mean square
        of the moment (Am), with the noise that passes its filter; a free orientation's
        sign is arbitrary. There is no ``explained`` or ``residual``.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> product = sim.evoked.data @ sim.evoked.data.T / 50
    >>> data_cov = mne.Covariance(product, sim.evoked.ch_names, [], [], nfree=49)
    >>> fit = mne_ap.apply_ap_cov(data_cov, operator, 2)
    >>> [round(1e9 * dipole.amplitude[0]) for dipole in fit]  # nAm
    [20, 20]
    """
    check_type(data_cov, "data_cov", mne.Covariance)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    if data_cov.data.ndim == 1:
        raise ValueError("data_cov is diagonal, so it holds no field. Pass a full one.")
    parts = data_cov.data, data_cov["names"], data_cov["bads"], data_cov["projs"]
    what = "covariance"
    data = factor_of(forward.channels, forward.whitener, what, *parts)
    return DipoleFit(fit_factor(data, int(data_cov["nfree"]), what, forward, request))


@keeps_warnings
@verbose
@fill_doc
def apply_ap_csd(
    csd: mne.time_frequency.CrossSpectralDensity,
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
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Fit dipoles to a cross-spectral density, averaged over its frequencies.

    Topographies are real, so the cost depends on the real part alone, whatever the
    phases of the sources are.

    Parameters
    ----------
    csd : mne.time_frequency.CrossSpectralDensity
        The band to fit; choose it with ``csd.mean(fmin, fmax)``. The operator's noise
        covariance should come from the same band.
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
    {verbose}

    Returns
    -------
    fit : DipoleFit
        As from :func:`apply_ap_cov`, but the amplitude is the root of the moment's
        mean spectral density: Am/√Hz if ``csd`` is per Hz.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> csd = mne.time_frequency.csd_array_fourier(
    ...     sim.evoked.data[None], 1000, fmin=10, fmax=50, ch_names=sim.evoked.ch_names
    ... )
    >>> fit = mne_ap.apply_ap_csd(csd, operator, 2)
    >>> print(mne_ap.simulation.localization_error(fit, sim.dipoles).round(3))
    [0. 0.]
    """
    check_type(csd, "csd", mne.time_frequency.CrossSpectralDensity)
    forward = prepared_of(operator)
    request = make_request(forward, n_sources, Options.among(locals()))
    matrix: Any = sum(csd.get_data(index=i) for i in range(len(csd))) / len(csd)
    channels, whitener = forward.channels, forward.whitener
    parts = matrix.real, csd.ch_names, (), csd.projs or ()
    what = "cross-spectral density"
    data = factor_of(channels, whitener, what, *parts)
    n_samples = independent_samples(matrix, csd.ch_names, channels, whitener)
    return DipoleFit(fit_factor(data, n_samples, what, forward, request))
