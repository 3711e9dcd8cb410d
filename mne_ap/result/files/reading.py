"""The functions that read saved fits."""

import os

from ...support.docstrings import fill_doc
from ..fit import DipoleFit
from ..group import GroupFit
from ..parts import FitRecord
from ..series import DipoleFits
from .many import read_group, read_records
from .storage import read_record


@fill_doc
def read_dipole_fit(fname: str | os.PathLike[str]) -> DipoleFit:
    """Read a fit that :meth:`DipoleFit.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fit : DipoleFit
        The fit. Its estimates, tables and figures need no forward.

    Examples
    --------
    {simulated}
    >>> mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, 2).save("x-ap.h5")
    >>> fit = mne_ap.read_dipole_fit("x-ap.h5")
    >>> print(mne_ap.simulation.localization_error(fit, sim.dipoles).round(3))
    [0. 0.]
    """
    return DipoleFit(*read_record(fname))


@fill_doc
def read_dipole_fits(fname: str | os.PathLike[str]) -> DipoleFits:
    """Read the fits that :meth:`DipoleFits.save` wrote.

    .. versionadded:: 0.3.0

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fits : DipoleFits
        The fits. Their estimates, tables and figures need no forward.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> mne_ap.apply_ap_windows(sim.evoked, operator, 2, 0.02, 0.01).save("x-ap.h5")
    >>> mne_ap.read_dipole_fits("x-ap.h5")
    <DipoleFits | 4 fits, 8 dipoles>
    """
    return _named(read_records(fname))


@fill_doc
def read_group_fit(fname: str | os.PathLike[str]) -> GroupFit:
    """Read a group that :meth:`GroupFit.save` wrote.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    group : GroupFit
        The group. Its waveforms, tables and figures need no recording.

    Examples
    --------
    {simulated}
    >>> people = dict.fromkeys("abc", sim.evoked)
    >>> group = mne_ap.localize_group(people, None, None, 2, fwd=head.fwd, cov=sim.cov)
    >>> group.save("g-ap.h5")
    >>> mne_ap.read_group_fit("g-ap.h5").people
    ['a', 'b', 'c']
    """
    group, records = read_group(fname)
    return GroupFit(group, _named(records))


def _named(records: list[tuple[FitRecord, list[str]]]) -> DipoleFits:
    fits = DipoleFits()
    for record, names in records:
        fits.append(fit := DipoleFit(record))
        for dipole, name in zip(fit, names, strict=True):
            dipole.name = name
    return fits
