"""Dipoles as the ``.dip`` file of MNE's dipole-fitting GUI: one row a source."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...support.messages import warn
from ..dipoles import make_dipoles
from ..parts import FitRecord
from .storage import check_place, replacing

#: The moment (Am) given to an ICA component's strongest dipole, which has no unit.
_ORDINARY_MOMENT = 100e-9


def is_dip(fname: Any) -> bool:
    """Tell whether a name asks for this format."""
    return Path(fname).suffix == ".dip"


def write_dip(
    fits: list[FitRecord], names: list[str], fname: Any, overwrite: bool
) -> None:
    """Write each dipole, as fitted, at the sample of its largest amplitude."""
    target = check_place(fname, overwrite)
    if not names:
        raise ValueError("A .dip file needs a dipole, and there is none. Save as .h5.")
    if any(fit.sources.rotation is not None for fit in fits):
        warn(
            "This .dip file has one row a dipole, so a rotating one keeps only the "
            "orientation of its peak. For all samples, save as .h5, or use fit[0].save."
        )
    rows = []
    for fit in fits:
        unit = 1 if fit.recording.component is None else _ORDINARY_MOMENT
        for dip in make_dipoles(fit):
            at = np.abs(dip.amplitude).argmax()
            amplitude = unit * dip.amplitude[at]
            rows.append(
                (dip.times[at], dip.pos[at], amplitude, dip.ori[at], dip.gof[at])
            )
    # The GUI keeps all names in one line, with semicolons between them.
    joined = ";".join(" ".join(name.replace(";", ",").split()) for name in names)
    with replacing(target) as draft:
        mne.Dipole(*zip(*rows, strict=True), name=joined).save(draft, verbose=False)
