"""``read_dipole_fit``."""

import os

from ...support.docstrings import fill_doc
from ..fit import DipoleFit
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
