"""The regions that a dipole's posterior lies in."""

from typing import Any

import numpy as np

from ...adapters.space.source_space import as_transform
from ..parts import FitRecord, Posterior
from .coordinates import anatomy, subject_folder

_UNNAMED = "unnamed"
_LEAST = 0.01  # smaller shares are summed up as "other"


def dipole_anatomy(
    fits: list[FitRecord],
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    parcellation: str,
) -> dict[str, np.ndarray]:
    """Give the columns of one head's dipoles; ``localize``'s get their likeliest region."""
    where = trans, subject, subjects_dir
    positions = np.concatenate([fit.sources.positions for fit in fits])
    table, first = anatomy(positions, *where, parcellation), 0
    if "region" not in table:
        return table
    names, shares = table["region"].tolist(), np.full(len(positions), np.nan)
    for fit in fits:
        if fit.by_localize and fit.posterior is not None:
            rows = region_rows(fit, fit.posterior, *where, parcellation=parcellation)
            for dipole, name, share in reversed(rows):
                names[first + dipole], shares[first + dipole] = name, 100 * share
            table["region_percent"] = shares
        first += fit.n_dipoles
    return table | {"region": np.array(names, str)}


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
