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
    grids: dict[bytes, np.ndarray] = {}
    for fit in fits:
        if fit.by_localize and fit.posterior is not None:
            if (key := fit.space.positions.tobytes()) not in grids:
                grids[key] = _grid_regions(fit, *where, parcellation)
            rows = _rows(fit, fit.posterior, grids[key], parcellation)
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
    regions = _grid_regions(fit, trans, subject, subjects_dir, parcellation)
    return _rows(fit, posterior, regions, parcellation)


def _grid_regions(
    fit: FitRecord,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    parcellation: str,
) -> np.ndarray:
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
    return found["region"]


def _rows(
    fit: FitRecord, posterior: Posterior, regions: np.ndarray, parcellation: str
) -> list[tuple[int, str, float]]:
    """Leave out a known dipole of which nothing says how sure it is."""
    kept, rows = fit.sources.kept, []
    for dipole in np.flatnonzero(posterior.radius > 0).tolist():
        shares = kept[dipole].regions if dipole < len(kept) else ()
        if not shares or parcellation != "aparc":
            shares = shares_by_region(posterior.maps[dipole], regions)
        rows += [(dipole, *each) for each in shares]
    return rows


def shares_by_region(
    chances: np.ndarray, regions: np.ndarray
) -> tuple[tuple[str, float], ...]:
    """Sum a map up by the region of each location, the likeliest first."""
    names, indices = np.unique(regions, return_inverse=True)
    shares = np.bincount(indices, chances, len(names)) / chances.sum(dtype=float)
    order = np.argsort(-shares, kind="stable")[: (shares >= _LEAST).sum()]
    found = [(str(names[i]) or _UNNAMED, float(shares[i])) for i in order]
    rest = float(shares[shares < _LEAST].sum())
    return (*found, ("other", rest)) if rest else tuple(found)
