"""The search over discs: first a thinned set of them, then all near the leaders."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrangement import Arrangement
from ..grid import SILENT_LOCATION, Grid, make_grid
from ..scan import EXACT_FIT, Scanner
from ..surface import Surface
from .pair_search import find_maxima
from .published import sweep
from .records import Outcome, Settings

_COARSE_STEP = 0.02  # m, between the first centres that face the same way
_COARSE_RADII = 4
#: Centres are added round this many leaders of a source's scan, this many round each.
_N_LEADERS, _N_AROUND = 30, 12
_N_TURNABLE = 60  # locations round a source at which a turned point is tried
_N_ALTERNATIVES, _MOST_ROUNDS = 2, 6


@dataclass(frozen=True, eq=False)
class DiscModel:
    """All the discs that a fit may choose from; few are ever computed."""

    surface: Surface
    #: The whitened lead field, a row a column.
    gain: np.ndarray
    #: Each location's normal, as weights of its columns.
    normals: np.ndarray
    #: The locations that may be centres, and the radii, ascending. Zero is a point.
    searched: np.ndarray
    radii: np.ndarray

    @cached_property
    def places(self) -> KDTree:
        """The positions of the locations searched."""
        return KDTree(self.surface.points[self.surface.vertices[self.searched]])

    @cached_property
    def coarse(self) -> "Discs":
        """Every point, and a few radii at well-spread centres."""
        radii, parts = self.radii[self.radii > 0], list[tuple[np.ndarray, ...]]()
        if self.radii[0] == 0:
            blocks = self.gain.reshape(*self.normals.shape, -1)
            fields = np.einsum("na,nam->nm", self.normals.astype(blocks.dtype), blocks)
            parts.append((fields[self.searched, None], self.searched, np.zeros(1)))
        if len(radii):
            # Opposite walls of a sulcus share a cube, but not the way that they face.
            normals = self.surface.normals[self.surface.vertices[self.searched]]
            facing = np.c_[normals, -normals].argmax(axis=1)
            cells = np.c_[self.places.data // _COARSE_STEP, facing].astype(int)
            cells -= cells.min(axis=0)
            keys = np.ravel_multi_index(cells.T, cells.max(axis=0) + 1)
            centres = self.searched[np.unique(keys, return_index=True)[1]]
            step = -(-len(radii) // _COARSE_RADII)
            radii = radii[step // 2 :: step]
            fields = self.surface.disc_fields(self.gain, centres, radii)
            parts.append((fields, centres, radii))
        return _join(None, parts)

    def turnable_points(self, near: np.ndarray) -> Grid:
        """Give points of any orientation, at the locations round some others."""
        blocks = self.gain.reshape(*self.normals.shape, -1)
        around = np.unique(self.neighbours(near, _N_TURNABLE))
        gain = blocks[around]
        if gain.shape[1] == 1:  # a fixed gain: the neighbours face other ways
            others = self.neighbours(around, _N_AROUND)
            facing, own = self.surface.axes[others, 0], self.surface.axes[around]
            free = np.linalg.pinv(facing) @ blocks[others, 0]
            gain = free + own.swapaxes(1, 2) @ (gain - own @ free)
        n_dims = gain.shape[2]
        return make_grid(gain.reshape(-1, n_dims).T, np.eye(n_dims), gain.shape[1])

    def neighbours(self, locations: np.ndarray, count: int) -> np.ndarray:
        """List the searched locations nearest to each of some, ``(n, count)``."""
        ranks = list(range(1, min(count, len(self.searched)) + 1))
        places = self.surface.points[self.surface.vertices[locations]]
        return self.searched[self.places.query(places, ranks)[1]]

    def widened(self, discs: "Discs", centres: np.ndarray) -> "Discs":
        """Add every radius at some centres. Earlier candidates keep their numbers."""
        radii = self.radii[self.radii > 0]
        fields = self.surface.disc_fields(self.gain, centres, radii)
        wider = _join(discs, [(fields, centres, radii)])
        wider.grid.spread = discs.grid.spread
        return replace(wider, completed=np.r_[discs.completed, centres])


@dataclass(frozen=True, eq=False)
class Discs:
    """Some discs, as a grid of fixed topographies."""

    grid: Grid
    centres: np.ndarray
    radii: np.ndarray
    #: The centres at which all radii are there.
    completed: np.ndarray


def _join(earlier: Discs | None, parts: list[tuple[np.ndarray, ...]]) -> Discs:
    """Make a grid of fields ``(centres, radii, dims)``, their centres and their radii."""
    bases, moments, centres, radii = [], [], [], []
    if earlier is not None:
        bases, moments = [earlier.grid.basis[:, 0]], [earlier.grid.moments[0, 0]]
        centres, radii = [earlier.centres], [earlier.radii]
    for fields, own_centres, own_radii in parts:
        fields = fields.reshape(-1, fields.shape[2])
        sizes = np.sqrt(np.einsum("nm,nm->n", fields, fields)).astype(float)
        visible = sizes > SILENT_LOCATION * np.median(sizes)
        moments.append(visible / np.where(visible, sizes, 1))
        fields *= moments[-1].astype(fields.dtype)[:, None]
        # Turned a cacheful at a time, which is several times faster.
        bases += [fields[i : i + 256].T for i in range(0, len(fields), 256)]
        centres.append(own_centres.repeat(len(own_radii)))
        radii.append(np.tile(own_radii, len(own_centres)))
    moment = np.concatenate(moments)[None]
    basis = np.empty((len(bases[0]), moment.size), bases[0].dtype)
    np.concatenate(bases, axis=1, out=basis)
    grid = Grid(basis[:, None], moment[None], moment > 0, moment > 0, 0)
    return Discs(grid, np.concatenate(centres), np.concatenate(radii), np.empty(0, int))


def close_in(
    model: DiscModel, scanner: Scanner, outcome: Outcome, settings: Settings
) -> tuple[Discs, Scanner]:
    """Take a search of the coarse discs further, until all near its answer are known."""
    discs = model.coarse
    alternatives = sorted(
        outcome.alternatives, key=lambda alternative: alternative.misfit
    )
    starts = [r for r in alternatives if r.key != outcome.end.key][:_N_ALTERNATIVES]
    for _ in range(_MOST_ROUNDS if model.radii[-1] and len(outcome.end) else 0):
        before = outcome.end
        wanted = [_near_leaders(model, discs, scanner, s) for s in [before, *starts]]
        centres = np.setdiff1d(np.concatenate(wanted), discs.completed)
        if not len(centres):
            break
        discs = model.widened(discs, centres)
        scanner = scanner.on(discs.grid)
        for start in [before, *starts]:
            climb = sweep(scanner, start, settings)
            outcome.converged &= climb.converged
            outcome.keep_if_better(climb.end, settings.tol)
        if settings.search == "pairs":
            for sources in find_maxima(scanner, outcome.end, True, settings):
                outcome.keep_if_better(sources, settings.tol)
        if outcome.end is before or outcome.end.misfit < EXACT_FIT:
            break
        starts = []
    return discs, scanner


def _near_leaders(
    model: DiscModel, discs: Discs, scanner: Scanner, sources: Arrangement
) -> np.ndarray:
    """List the centres round the best candidates for each of an arrangement's sources."""
    leaders = []
    for source in range(len(sources)):
        scores = scanner.estimate(sources.others(source), True)[1]
        best = discs.centres[np.argsort(-scores)[: _N_LEADERS * len(model.radii)]]
        first = np.sort(np.unique(best, return_index=True)[1])[:_N_LEADERS]
        leaders += [discs.centres[sources.locations[source]], *best[first]]
    return model.neighbours(np.array(leaders), _N_AROUND).ravel()
