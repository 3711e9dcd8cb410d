"""The 3D view behind ``DipoleFit.plot_3d``."""

from typing import Any

import mne
import mne.transforms

from ..adapters.space.source_space import as_transform
from ..result.anatomy.coordinates import subject_folder
from ..result.parts import FitRecord
from ..result.patches import make_labels
from ..support.optional import require
from .style import source_color

_ARROW = 20.0  # mm


def plot_3d(
    fit: FitRecord,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    options: dict[str, Any],
) -> Any:
    """Open a see-through cortex with one arrow a dipole, and any patches."""
    require("pyvistaqt", "viz3d", "plot_3d")
    to_mri = as_transform(trans, "head", "mri")
    folder = subject_folder(subject or fit.space.subject, subjects_dir)
    look = dict(
        surf="white", hemi="both", alpha=0.2, cortex="low_contrast", background="white"
    )
    look |= options
    if look["surf"] in ("inflated", "flat", "sphere") or look["hemi"] == "split":
        raise ValueError(
            "Dipoles have no place on a displaced surface. Use surf='white' or 'pial' "
            "with unsplit hemispheres, or plot fit.to_surface_stc()."
        )
    surface = f"{'rh' if look['hemi'] == 'rh' else 'lh'}.{look['surf']}"
    if not (folder / "surf" / surface).is_file():
        raise FileNotFoundError(
            f"Subject {folder.name!r} has no surf/{surface} to show. Use fit.plot, or "
            "fit.plot_mri for slices of the MRI."
        )
    brain = mne.viz.Brain(folder.name, subjects_dir=folder.parent, **look)
    # Brain moves a dipole by its trans but does not turn it, so do both here.
    positions = mne.transforms.apply_trans(to_mri, fit.sources.positions)
    orientations = mne.transforms.apply_trans(to_mri, fit.sources.orientations, False)
    length = _ARROW / 1000 if look.get("units") == "m" else _ARROW
    unmoved = mne.Transform("head", "mri")
    for i, (position, ori) in enumerate(zip(positions, orientations, strict=True)):
        arrow = mne.Dipole([0.0], position[None], [1.0], ori[None], [0.0])
        brain.add_dipole(arrow, unmoved, colors=source_color(i), scales=length)
    for i, label in enumerate(make_labels(fit)):
        if look["hemi"] in ("both", label.hemi):
            brain.add_label(label, color=source_color(i))
    for renderer in brain.plotter.renderers:
        renderer.camera.zoom(0.8)  # Brain's own framing can cut off the poles
    return brain
