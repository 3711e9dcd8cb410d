"""``read_dipole_fit``."""

import os

from .fit import DipoleFit
from .storage import read_record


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
    """
    return DipoleFit(*read_record(fname))
