"""What ``symmetric`` adds to a request, to the dipoles, and to a refinement."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger

from ..adapters.prepared import PreparedForward
from ..adapters.space.conductor import Conductor
from ..adapters.space.midplane import Midplane, off_centre_warnings
from ..result.parts import FitRecord
from ..solver.offgrid.descent import Mirroring
from ..solver.offgrid.dipoles import Dipoles
from ..solver.offgrid.refiner import Refiner
from ..solver.source_kind import Kind, MirrorPairs
from ..support.messages import warn


def check_symmetric(symmetric: Any) -> bool | None:
    """Give whether all sources are pairs; None if the evidence is to say."""
    if isinstance(symmetric, str) and symmetric == "auto":
        return None
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f'symmetric must be True, False or "auto", got {symmetric!r}.')
    return bool(symmetric)


def allowed_pairs(
    forward: PreparedForward,
    symmetric: bool | None,
    n_sources: int | None,
    n_known: int,
) -> MirrorPairs | None:
    """Check the option against the others, and list the pairs to choose from."""
    if not symmetric:
        return forward.pairs if symmetric is None else None
    if n_sources is not None and (n_sources - n_known) % 2:
        less_known = f", less {n_known} known," if n_known else ""
        raise ValueError(
            f"n_sources counts dipoles, and symmetric=True fits them in pairs, but "
            f"{n_sources}{less_known} is odd. Ask for {n_sources + 1}, or pass a single "
            "dipole as known."
        )
    if (plane := forward.space.midplane) is None:
        raise ValueError(
            "This operator was made by mne_ap 0.1.0 and does not know the MRI's frame, "
            "which symmetric=True needs. Make it again with make_ap."
        )
    if forward.pairs is None:
        raise ValueError(
            "symmetric=True needs locations that are mirror images in the plane x = 0 "
            f"of the {plane.frame}, but none of those searched are. Use a source space "
            "and a label that cover both sides, such as label_lh + label_rh."
        )
    logger.info(f"Searching {len(forward.pairs.locations)} mirrored pairs of locations")
    for message in off_centre_warnings(plane, forward.space.positions):
        warn(message)
    return forward.pairs


def partner_rows(is_known: np.ndarray, kind: Kind) -> np.ndarray | None:
    """Give each row's partner or -1, where known and single dipoles come first."""
    if kind.pairs is None:
        return None
    rows, first = np.arange(len(is_known)), is_known.sum() + kind.n_single
    return np.where(rows < first, -1, first + ((rows - first) ^ 1))


def mirrored(
    plane: Midplane | None, positions: np.ndarray, partners: np.ndarray | None
) -> np.ndarray:
    """Make pairs exact mirror images, by moving both dipoles half the way."""
    if plane is None or partners is None:
        return positions
    halfway = (positions + plane.mirror(positions[partners])) / 2
    return np.where(partners[:, None] < 0, positions, halfway)


def by_source(fit: FitRecord, forward: PreparedForward) -> tuple[np.ndarray, Kind]:
    """Give a fit's free dipoles in the solver's order, and their kind.

    The single ones come first, and then each pair's left and right.
    """
    sources, plane = fit.sources, fit.space.midplane
    free = np.flatnonzero(~sources.known)
    kind = Kind(sources.rotation is not None, forward.pairs if fit.has_pairs else None)
    if sources.partners is None or plane is None or not fit.has_pairs:
        return free, kind
    if kind.pairs is None:
        raise ValueError(
            "The fit has mirrored pairs, but the operator searches no locations that "
            "are mirror images. Make it with the label of the fit."
        )
    side, partners = plane.distance(sources.positions), sources.partners
    singles = free[partners[free] < 0]
    paired = [
        (i, partner)
        for i, partner in enumerate(partners.tolist())
        if partner >= 0 and (side[i], i) < (side[partner], partner)
    ]
    return np.r_[singles, np.ravel(paired)], kind.mixing(len(singles), len(paired))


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
    paired, positions = partners >= 0, mirrored(plane, start.positions, partners)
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
