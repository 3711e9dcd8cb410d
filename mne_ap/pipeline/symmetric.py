"""What ``symmetric=True`` adds to a request, to the dipoles, and to a refinement."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger

from ..adapters.prepared import PreparedForward
from ..adapters.space.conductor import Conductor
from ..adapters.space.midplane import mirror_pairs, warn_if_off_centre
from ..result.parts import FitRecord
from ..solver.offgrid.descent import Mirroring
from ..solver.offgrid.dipoles import Dipoles
from ..solver.offgrid.refiner import Refiner
from ..solver.source_kind import MirrorPairs


def allowed_pairs(
    forward: PreparedForward,
    symmetric: Any,
    n_sources: int | None,
    n_known: int,
) -> MirrorPairs | None:
    """Check the option against the others, and list the pairs to choose from."""
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f"symmetric must be True or False, got {symmetric!r}.")
    if not symmetric:
        return None
    if n_sources is not None and (n_sources - n_known) % 2:
        less_known = f", less {n_known} known," if n_known else ""
        raise ValueError(
            f"n_sources counts dipoles, and symmetric=True fits them in pairs, but "
            f"{n_sources}{less_known} is odd. Ask for {n_sources + 1}, or pass a single "
            "dipole as known."
        )
    plane, positions = forward.space.midplane, forward.space.positions
    if plane is None:
        raise ValueError(
            "This operator was made by mne_ap 0.1.0 and does not know the MRI's frame, "
            "which symmetric=True needs. Make it again with make_ap."
        )
    pairs = mirror_pairs(plane, positions[forward.searched], forward.grid.visible[0])
    logger.info(f"Searching {len(pairs.locations)} mirrored pairs of locations")
    warn_if_off_centre(plane, positions)
    return pairs


def partner_rows(is_known: np.ndarray) -> np.ndarray:
    """Give each row's partner, where known dipoles come first and then the pairs."""
    n_known = is_known.sum()
    return np.where(is_known, -1, n_known + ((np.arange(len(is_known)) - n_known) ^ 1))


def mirrored_start(
    refiner: Refiner,
    conductor: Conductor,
    start: Dipoles,
    fit: FitRecord,
    min_dist: float,
) -> Dipoles:
    """Make the pairs exact mirror images, which on a cortex they are not, and link them."""
    plane, partners = fit.space.midplane, fit.sources.partners
    if plane is None or partners is None:
        return start
    paired, positions = partners >= 0, start.positions.copy()
    positions[paired] = ((positions + plane.mirror(positions[partners])) / 2)[paired]
    least_depth = np.minimum(min_dist, conductor.depth(start.positions)) - 1e-6
    middle = (conductor.centre + plane.mirror(conductor.centre)) / 2
    for _ in range(50):  # the skull is not symmetric either: retreat from it together
        shallow = conductor.depth(positions) < least_depth
        if not (shallow := paired & (shallow | shallow[partners])).any():
            break
        positions[shallow] += 0.01 * (middle - positions[shallow])
    if not np.allclose(positions, start.positions, rtol=0, atol=1e-6):
        start = refiner.start(
            positions, start.orientations, start.use_weak, start.held, start.rotating
        )
    mirroring = Mirroring(partners, plane.normal)
    return replace(start, positions=positions, mirroring=mirroring)
