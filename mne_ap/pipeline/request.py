"""What is to be fitted: the user's options, checked and put on the operator's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adapters.arguments import (
    check_below_rank,
    check_n_sources,
    check_prior,
    make_settings,
)
from ..adapters.prepared import PreparedForward
from ..adapters.sources import read_dipoles, snap
from ..solver.search.records import Settings
from ..solver.search.symmetric import MirrorPairs
from .extent import allowed_radii
from .symmetric import allowed_pairs


@dataclass(frozen=True, eq=False)
class Placed:
    """Dipoles at locations of the forward."""

    locations: np.ndarray
    #: Unit weights of each location's gain columns.
    moments: np.ndarray
    #: The user's own positions and orientations, ``(n, 2, 3)``.
    given: np.ndarray

    def topographies(self, forward: PreparedForward) -> np.ndarray:
        """Give their whitened fields."""
        return np.einsum("qa,qam->qm", self.moments, forward.white_gain(self.locations))


@dataclass(frozen=True, eq=False)
class Request:
    """The options of a fit."""

    #: Known sources included; None if the number is to be found.
    n_sources: int | None
    settings: Settings
    init: Placed
    known: Placed
    #: A typical amplitude in Am, "auto", or None for least squares.
    prior: float | str | None = None
    #: The name of a rival method to run instead of the search, and its loading.
    baseline: str | None = None
    reg: float = 0.0
    #: The pairs to choose from, if the fit is symmetric.
    pairs: MirrorPairs | None = None
    #: The radii (m) to choose from, if the sources are patches.
    radii: np.ndarray | None = None
    #: False for an ICA's map, which is free of the background that a covariance models.
    has_noise: bool = True


def make_request(
    forward: PreparedForward,
    n_sources: Any,
    *,
    search: Any,
    reduce_rank: Any,
    prior: Any = None,
    symmetric: Any = False,
    extent: Any = None,
    init: Any = None,
    known: Any = None,
    max_iter: Any = 1,
    tol: Any = 0.0,
) -> Request:
    """Check a public function's options, against each other and against the rank."""
    n_sources = check_n_sources(n_sources)
    settings = make_settings(search, reduce_rank, max_iter, tol)
    everywhere = np.arange(len(forward.axes))
    held = _place(forward, known, "known", everywhere)
    first = _place(forward, init, "init", forward.searched)
    n_known, n_init = len(held.locations), len(first.locations)
    check_below_rank(n_sources or n_known + 1, forward.rank)
    if n_sources is not None and n_sources < n_known + n_init:
        raise ValueError(
            f"n_sources={n_sources} counts all dipoles, but {n_known} are known and "
            f"{n_init} are in init. Raise it to at least {n_known + n_init}."
        )
    radii = allowed_radii(forward, extent, symmetric, n_init)
    pairs = allowed_pairs(forward, symmetric, n_sources, n_known, n_init)
    return Request(
        n_sources, settings, first, held, check_prior(prior), pairs=pairs, radii=radii
    )


def _place(
    forward: PreparedForward, dipoles: Any, name: str, allowed: np.ndarray
) -> Placed:
    positions, orientations = read_dipoles(dipoles, name)
    if len(positions):
        allowed = allowed[snap(positions, forward.sites.positions[allowed], name)]
    axes = forward.axes[locations := allowed[: len(positions)]]
    given = np.stack([positions, orientations], axis=1)
    if axes.shape[1] == 1:
        return Placed(locations, np.ones((len(locations), 1)), given)
    return Placed(locations, np.einsum("qax,qx->qa", axes, orientations), given)
