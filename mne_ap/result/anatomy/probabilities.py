"""The regions that the posteriors of a fit's dipoles lie in."""

from typing import Any

import numpy as np

from ...adapters.space.source_space import as_transform
from ..parts import FitRecord, Posterior
from .coordinates import anatomy, subject_folder
from .naming import LabelledPoints, SourceRegions, name_source


def dipole_anatomy(
    fits: list[FitRecord],
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    parcellation: str,
) -> dict[str, np.ndarray]:
    """Give the anatomical columns of the dipoles of some fits in one head.

    The region is that at a dipole's position, but for ``localize`` its posterior decides.
    """
    where = trans, subject, subjects_dir
    positions = np.concatenate([fit.sources.positions for fit in fits])
    table = anatomy(positions, *where, parcellation)
    if "region" not in table:
        return table
    names, percents = table["region"].tolist(), np.full(len(positions), np.nan)
    grids: dict[bytes, LabelledPoints] = {}  # fits mostly share their source space
    first_row = 0
    for fit in fits:
        rows = slice(first_row, first_row + fit.n_dipoles)
        first_row = rows.stop
        if not fit.by_localize or fit.posterior is None:
            continue
        key = fit.space.positions.tobytes()
        if key not in grids:
            grids[key] = _labelled(anatomy(fit.space.positions, *where, parcellation))
        dipoles = _labelled(table, rows)
        found = _name_dipoles(
            fit, fit.posterior, dipoles, grids[key], "mni_x_mm" in table, parcellation
        )
        for dipole, regions in found.items():
            names[rows.start + dipole] = regions.name
            percents[rows.start + dipole] = 100 * regions.probability
        table["region_percent"] = percents
    return table | {"region": np.array(names, str)}


def posterior_regions(
    fit: FitRecord,
    posterior: Posterior,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    *,
    parcellation: str = "aparc",
) -> dict[int, SourceRegions]:
    """Give the regions of each dipole by its index, but for those without a radius."""
    trans = as_transform(trans, "head", "mri")
    folder = subject_folder(subject or fit.space.subject, subjects_dir)
    points = np.concatenate([fit.sources.positions, fit.space.positions])
    table = anatomy(points, trans, folder.name, folder.parent, parcellation)
    if "region" not in table:
        raise FileNotFoundError(
            f"Subject {folder.name!r} has no parcellation {parcellation!r} to name regions "
            "by. Name another, or use fit.posterior_maps()."
        )
    dipoles = _labelled(table, slice(fit.n_dipoles))
    grid = _labelled(table, slice(fit.n_dipoles, None))
    return _name_dipoles(
        fit, posterior, dipoles, grid, "mni_x_mm" in table, parcellation
    )


def _labelled(
    table: dict[str, np.ndarray], rows: slice = slice(None)
) -> LabelledPoints:
    """Take rows of anatomical columns, in MNI coordinates if the subject has them."""
    frame = "mni" if "mni_x_mm" in table else "mri"
    positions = np.column_stack([table[f"{frame}_{axis}_mm"] for axis in "xyz"])
    return LabelledPoints(positions[rows], table["region"][rows])


def _name_dipoles(
    fit: FitRecord,
    posterior: Posterior,
    dipoles: LabelledPoints,
    grid: LabelledPoints,
    in_mni: bool,
    parcellation: str,
) -> dict[int, SourceRegions]:
    """Name each dipole that has a radius; one of a model keeps that model's regions."""
    kept, found = fit.sources.kept, {}
    for i in np.flatnonzero(posterior.radius > 0).tolist():
        if i < len(kept) and kept[i].regions and parcellation == "aparc":
            found[i] = SourceRegions(kept[i].regions, kept[i].named_region[0])
        else:
            found[i] = name_source(
                posterior.maps[i],
                grid,
                dipoles.positions[i],
                dipoles.regions[i],
                in_mni=in_mni,
            )
    return found
