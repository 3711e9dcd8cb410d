"""The 3D view behind ``DipoleFit.plot_3d``."""

from typing import Any

import mne
import numpy as np

from ..adapters.sources import as_transform
from ..optional import require
from ..result.anatomy import subject_folder
from ..result.fit import DipoleFit
from .style import source_color

_ARROW = 20.0  # mm


def plot_3d(
    fit: DipoleFit,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    options: dict[str, Any],
) -> Any:
    """Open a see-through cortex with one arrow a dipole."""
    require("pyvistaqt", "viz3d", "plot_3d")
    folder = subject_folder(subject or fit._sites.subject, subjects_dir)
    to_mri = as_transform(trans, "head", "mri")
    look = dict(
        surf="white", hemi="both", alpha=0.2, cortex="low_contrast", background="white"
    )
    look |= options
    if look["surf"] in ("inflated", "flat", "sphere") or look["hemi"] == "split":
        raise ValueError(
            "Dipoles have no place on a displaced surface. Use surf='white' or 'pial' "
            "with unsplit hemispheres, or plot fit.to_stc()."
        )
    brain = mne.viz.Brain(folder.name, subjects_dir=folder.parent, **look)
    for i, dipole in enumerate(fit):
        # One sample each: Brain would draw an arrow for every sample.
        peak = dipole[int(np.abs(dipole.amplitude).argmax())]
        brain.add_dipole(peak, to_mri, colors=source_color(i), scales=_ARROW)
    return brain
