"""Electrodes whose noise shows a gel bridge, or a cable in the wrong socket.

Neighbours share much of the brain's background, but never nearly all of it.
``mne.preprocessing.compute_bridged_electrodes`` has the same measure, the variance of a
difference. But it needs seconds of single trials, since its limit is in microvolts.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ...support.messages import listed, warn

Pairs = list[tuple[int, int]]

_FEWEST_ELECTRODES = 16
_N_NEIGHBOURS, _N_ALIKE = 6, 4
#: The variance of a bridged pair's difference, against that to their other neighbours
#: and that of typical nearest neighbours. Under the last, there can be no doubt.
_OF_NEIGHBOURS, _OF_TYPICAL, _PLAINLY = 0.03, 0.05, 0.008
#: The independent samples that it takes to tell a bridge, and a wrong socket.
_FOR_BRIDGES, _FOR_SOCKETS = 20, 6
#: How much more an electrode's neighbours may differ from it than those most like it do,
#: on average. Few samples add the second, over the square of their number.
_UNLIKE, _BY_CHANCE = 1.25, 15.0
_UNLIKE_ALONE = 1.5  # the same, for an electrode to be named
_ALL_BUT_EQUAL = (
    0.02  # added to one less a correlation, so that no pair weighs too much
)
_SIGNIFICANT = 3.2  # deviations of a correlation; the best of white noise reach 2.6


def check(
    cov: np.ndarray,
    n_independent: float,
    positions: np.ndarray,
    names: Sequence[str],
    plain_only: bool = False,
) -> Pairs:
    """Warn of wrong sockets and plain bridges; give the bridged pairs, or those only.

    ``cov`` is that of the electrodes' noise against the average reference.
    """
    if len(cov) < _FEWEST_ELECTRODES or not np.isfinite(positions).all():
        return []
    itself = np.diag(np.full(len(cov), np.inf))
    neighbours = (cdist(positions, positions) + itself).argsort()[:, :_N_NEIGHBOURS]
    if (strays := _strays(cov, n_independent, neighbours)).any():
        warn(
            f"The noise of channels {listed(np.array(names)[strays])} is like that of "
            "distant electrodes, not of their neighbours, so dipoles may be far off. "
            "Check that the montage and the order of the channels' names are right, and "
            "that no cables were swapped."
        )
    sizes = _bridges(cov, neighbours) if n_independent >= _FOR_BRIDGES else {}
    if plain := [pair for pair, size in sizes.items() if size < _PLAINLY]:
        warn(
            f"Electrodes {listed(named(plain, names))} record all but the same, as if "
            "bridged by gel, so their difference gets no weight. Mark them bad, or mend "
            "them with mne.preprocessing.interpolate_bridged_electrodes."
        )
    return plain if plain_only else list(sizes)


def _strays(
    cov: np.ndarray, n_independent: float, neighbours: np.ndarray
) -> np.ndarray:
    """Mark electrodes that are like others but not their neighbours, if many are."""
    size = np.sqrt(cov.diagonal()) + 1e-150
    unlike = 1 + _ALL_BUT_EQUAL - cov / np.outer(size, size)
    np.fill_diagonal(unlike, np.inf)
    best = np.sort(unlike)[:, :_N_ALIKE]
    near = np.sort(np.take_along_axis(unlike, neighbours, 1))[:, :_N_ALIKE]
    excess = np.log(near / best).mean(axis=1)
    fisher = np.arctanh((1 + _ALL_BUT_EQUAL - best).clip(-0.999, 0.999)).mean()
    is_wrong = (
        n_independent >= _FOR_SOCKETS
        and fisher * np.sqrt(n_independent - 3) > _SIGNIFICANT
        and excess.mean() > np.log(_UNLIKE + _BY_CHANCE / n_independent**2)
    )
    return is_wrong & (excess >= min(np.log(_UNLIKE_ALONE), excess.mean()))


def _bridges(cov: np.ndarray, neighbours: np.ndarray) -> dict[tuple[int, int], float]:
    """Give each bridged pair, with its difference's variance against a typical one."""
    apart = cov.diagonal()[:, None] + cov.diagonal() - 2 * cov
    apart = np.take_along_axis(apart, neighbours, 1)
    around, typical = np.median(apart, axis=1), np.median(apart.min(axis=1))
    local = np.minimum(around[:, None], around[neighbours])
    limit = np.minimum(_OF_NEIGHBOURS * local, _OF_TYPICAL * typical)
    found = {}
    for i, rank in np.argwhere(apart < limit).tolist():
        j = int(neighbours[i, rank])
        found[min(i, j), max(i, j)] = float(apart[i, rank] / typical)
    return found


def differences(pairs: Pairs, n_channels: int) -> np.ndarray:
    """Give the pattern of each pair's difference, as columns."""
    first, second = np.reshape(pairs, (-1, 2)).astype(int).T
    return np.eye(n_channels)[:, first] - np.eye(n_channels)[:, second]


def named(pairs: Pairs, names: Sequence[str]) -> list[str]:
    """Name each pair."""
    return [f"{names[i]}/{names[j]}" for i, j in pairs]
