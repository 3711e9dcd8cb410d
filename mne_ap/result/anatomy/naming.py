"""From the posterior of a source's position to the one region that names it.

A posterior may have several modes, and a large region collects probability from far away.
So the likeliest region can lie centimetres from the position that is reported, or in the
other hemisphere. A source is named by the likeliest of the regions that are near it.
"""

from dataclasses import dataclass

import numpy as np

#: The name of a source near which no region has any probability to speak of.
UNPLACED = "unplaced"
#: Locations outside every region of the atlas, and the sum of all small shares.
UNNAMED, OTHER = "unnamed", "other"

#: A region is near a source if one of its locations is within this distance (mm), which
#: is about the error of a head model.
NEAR_MM = 10.0
#: Regions with a smaller probability are summed as ``OTHER``, and name nothing.
_MIN_PROBABILITY = 0.01


@dataclass(frozen=True, eq=False)
class LabelledPoints:
    """Points in a brain, each with the atlas's name for it."""

    #: Shape (n_points, 3), in mm, in MRI or MNI coordinates.
    positions: np.ndarray
    #: Shape (n_points,); the empty string where the atlas has none.
    regions: np.ndarray


@dataclass(frozen=True)
class SourceRegions:
    """What an atlas says of one source's posterior."""

    #: Each region with its probability, the likeliest first and ``OTHER`` last.
    probabilities: tuple[tuple[str, float], ...]
    #: The region that names the source, or ``UNPLACED``.
    name: str

    @property
    def probability(self) -> float:
        """The probability of the region that names it; NaN if it is unplaced."""
        return dict(self.probabilities).get(self.name, np.nan)


def name_source(
    posterior: np.ndarray,
    grid: LabelledPoints,
    position: np.ndarray,
    region_at_position: str,
    *,
    in_mni: bool,
) -> SourceRegions:
    """Sum a posterior by region, and choose the likeliest near the source, on its side.

    Parameters
    ----------
    posterior
        The probability of each location of the grid, shape (n_points,).
    grid
        Those locations.
    position
        Where the source is reported, shape (3,), in the grid's coordinates (mm).
    region_at_position
        The atlas's name there. It counts as near even if the grid is too coarse to have
        a location within ``NEAR_MM``.
    in_mni
        Whether the coordinates are MNI's, whose sign of x tells the side. A head may lie
        off the middle of its MRI, so otherwise ``region_at_position`` tells it.
    """
    probabilities = _sum_by_region(posterior, grid.regions)
    distances = np.linalg.norm(grid.positions - position, axis=1)
    near = {region_at_position, *grid.regions[distances <= NEAR_MM].tolist()}
    side = np.sign(position[0]) if in_mni else _side_of(region_at_position)
    # Neither UNNAMED nor OTHER is a name of the atlas, so neither can be near.
    for region, _ in probabilities:
        if region in near and _side_of(region) * side >= 0:
            return SourceRegions(probabilities, region)
    return SourceRegions(probabilities, UNPLACED)


def _side_of(region: str) -> int:
    """Give -1 for a FreeSurfer name on the left, 1 on the right, and 0 for the midline."""
    if region.endswith("-lh") or region.startswith(("Left-", "wm-lh-")):
        return -1
    if region.endswith("-rh") or region.startswith(("Right-", "wm-rh-")):
        return 1
    return 0


def _sum_by_region(
    posterior: np.ndarray, regions: np.ndarray
) -> tuple[tuple[str, float], ...]:
    """Give each region's share of a map, the largest first, and then the rest together."""
    names, indices = np.unique(regions, return_inverse=True)
    shares = np.bincount(indices, posterior, len(names)) / posterior.sum(dtype=float)
    is_listed = shares >= _MIN_PROBABILITY
    order = np.argsort(-shares, kind="stable")[: is_listed.sum()]
    listed = [(str(names[i]) or UNNAMED, float(shares[i])) for i in order]
    rest = float(shares[~is_listed].sum())
    return (*listed, (OTHER, rest)) if rest else tuple(listed)
