"""A fit as a smooth map on the whole cortex, for MNE's plots and morphs."""

from pathlib import Path

import mne
import numpy as np
from mne.transforms import Transform, apply_trans
from scipy.spatial import KDTree

from ..adapters.space.annotation import read_annotation
from ..support.messages import warn
from ..support.numbers import check_number
from .parts import FitRecord

#: The range of ``fwhm`` (mm). The lower end catches a width that was given in metres.
_FWHM_RANGE = (1.0, 50.0)
#: The Gaussian is cut off below this share of its peak. By default MNE colours all above
#: the 96th percentile, so an endless tail would colour 4 % of the cortex at any width.
_CUTOFF = 0.05
#: A dipole that is farther from the cortex than this (mm) is no cortical source.
_MAX_DEPTH = 15.0


def surface_estimate(
    fit: FitRecord, to_mri: Transform, folder: Path, fwhm: float
) -> mne.SourceEstimate:
    """Spread each source's strength over the vertices of a subject's white surface.

    The value of vertex ``v`` is ``sum_i |a_i(t)| 2 ** (-4 (d_iv**2 - d_i**2) / fwhm**2)``
    for amplitudes ``a_i``. Here ``d_iv`` is the straight distance (mm) from source ``i``,
    or from the nearest point of its patch, and ``d_i`` is the least of these.
    """
    if not _FWHM_RANGE[0] <= check_number(fwhm, "fwhm") <= _FWHM_RANGE[1]:
        raise ValueError(
            "fwhm is a width in mm, from {:g} to {:g}; got {}.".format(
                *_FWHM_RANGE, fwhm
            )
        )
    left, left_cortex = _read_hemisphere(folder, "lh")
    right, right_cortex = _read_hemisphere(folder, "rh")
    cortical_rows = np.flatnonzero(np.r_[left_cortex, right_cortex])
    cortex = np.r_[left, right][cortical_rows]

    sources, times = fit.sources, fit.recording.times
    data, too_deep = np.zeros((len(left) + len(right), len(times))), []
    for i, amplitude in enumerate(sources.amplitudes):
        points = sources.positions[[i]]
        if sources.patches:
            points = sources.patches[i].points
        distances = KDTree(1000 * apply_trans(to_mri, points)).query(cortex)[0]
        if distances.min() > _MAX_DEPTH:
            too_deep.append(i)
            continue
        weights = np.exp2(-4 * (distances**2 - distances.min() ** 2) / fwhm**2)
        near = weights >= _CUTOFF
        data[cortical_rows[near]] += np.outer(weights[near], np.abs(amplitude))
    if too_deep:
        warn(
            f"Dipole(s) {too_deep} lie over {_MAX_DEPTH:.0f} mm from the cortex, and are "
            "left out of the map. fit.plot_mri() shows them."
        )
    return mne.SourceEstimate(
        data,
        [np.arange(len(left)), np.arange(len(right))],
        tmin=times[0],
        tstep=1 / fit.recording.info["sfreq"],
        subject=folder.name,
    )


def _read_hemisphere(folder: Path, hemi: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the white surface's vertices (mm), and a mask of those that are cortex.

    The surface is closed by a medial wall, which cuts through the thalamus. Only the
    parcellation "aparc" tells it here; without one, every vertex counts.
    """
    surface = folder / "surf" / f"{hemi}.white"
    if not surface.is_file():
        raise FileNotFoundError(
            f"Subject {folder.name!r} has no surf/{surface.name}, so it has no cortex to "
            "map. Run FreeSurfer's recon-all, or use fit.plot_mri()."
        )
    vertices = mne.read_surface(surface, verbose=False)[0]
    parcellation = folder / "label" / f"{hemi}.aparc.annot"
    if not parcellation.is_file():
        return vertices, np.ones(len(vertices), bool)
    annotation = read_annotation(parcellation)
    annotation.check_surface(surface, len(vertices))
    cortical = [
        index
        for index, name in annotation.names.items()
        if name not in ("unknown", "corpuscallosum")
    ]
    return vertices, np.isin(annotation.indices, cortical)
