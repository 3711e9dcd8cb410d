"""The regions that a dipole's posterior lies in."""

from typing import Any

import numpy as np

from ...adapters.space.source_space import as_transform
from ..parts import FitRecord, Posterior
from .coordinates import anatomy, subject_folder

_UNNAMED = "unnamed"
_LEAST = 0.01  # smaller shares are summed up as "other"


def region_rows(
    fit: FitRecord,
    posterior: Posterior,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    *,
    parcellation: str = "aparc",
) -> list[tuple[int, str, float]]:
    """List dipole, region and probability: for each dipole, the likeliest first."""
    trans = as_transform(trans, "head", "mri")
    folder = subject_folder(subject or fit.space.subject, subjects_dir)
    found = anatomy(
        fit.space.positions, trans, folder.name, folder.parent, parcellation
    )
    if "region" not in found:
        raise FileNotFoundError(
            f"Subject {folder.name!r} has no parcellation {parcellation!r} to name regions "
            "by. Name another, or use fit.posterior_maps()."
        )
    names, indices = np.unique(found["region"], return_inverse=True)
    rows = []
    for dipole, chances in enumerate(posterior.maps):
        shares = np.bincount(indices, chances, len(names)) / chances.sum(dtype=float)
        for i in np.argsort(-shares, kind="stable")[: (shares >= _LEAST).sum()]:
            rows.append((dipole, str(names[i]) or _UNNAMED, float(shares[i])))
        if rest := float(shares[shares < _LEAST].sum()):
            rows.append((dipole, "other", rest))
    return rows
