"""Electrodes whose noise shows a gel bridge, or a cable in the wrong socket.

Neighbours share much of the brain's background, but never nearly all of it.
``mne.preprocessing.compute_bridged_electrodes`` has the same measure, the variance of a
difference. But it needs seconds of single trials, since its limit is in microvolts.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ...support.messages import listed, warn

Pairs = list[tuple[int, int]]

_FEWEST_ELECTRODES = 16
_N_NEIGHBOURS, _N_ALIKE = 6, 4
#: The variance of a bridged pair's difference, against that to their other neighbours
#: and that of typical nearest neighbours. Under the last, there can be no doubt.
_OF_NEIGHBOURS, _OF_TYPICAL, _PLAINLY = 0.03, 0.05, 0.008
#: The independent samples that it takes to tell a bridge, and a wrong socket.
_FOR_BRIDGES, _FOR_SOCKETS = 20, 10
#: How much more an electrode's neighbours may differ from it than those most like it do,
#: on average. Few samples add the second, over their number.
_UNLIKE, _BY_CHANCE = 1.25, 3.0
_UNLIKE_ALONE = 1.5  # the same, for an electrode to be named
#: Added to one less a correlation, so that no pair weighs too much.
_ALL_BUT_EQUAL = 0.02
#: Data are not judged if so few patterns hold this share of their correlations.
_FEW_PATTERNS, _NEARLY_ALL = 8, 0.95
_SIGNIFICANT = 0.7  # deviations of a correlation, beyond the best of white noise


def _neighbours(positions: np.ndarray) -> np.ndarray | None:
    """List each electrode's nearest, if the cap is one that can be judged."""
    if len(positions) < _FEWEST_ELECTRODES or not np.isfinite(positions).all():
        return None
    itself = np.diag(np.full(len(positions), np.inf))
    return (cdist(positions, positions) + itself).argsort()[:, :_N_NEIGHBOURS]


def warn_of_sockets(
    cov: np.ndarray, n_independent: float, positions: np.ndarray, names: Sequence[str]
) -> None:
    """Name the electrodes that are like others but not their neighbours, if many are.

    Here and below, ``cov`` is that of the electrodes against the average reference.
    """
    if (neighbours := _neighbours(positions)) is None or n_independent < _FOR_SOCKETS:
        return
    size = np.sqrt(cov.diagonal()) + 1e-150
    unlike = 1 + _ALL_BUT_EQUAL - cov / np.outer(size, size)
    np.fill_diagonal(unlike, np.inf)
    powers = np.linalg.eigvalsh(cov / np.outer(size, size))
    if powers[-min(len(cov) // 6, _FEW_PATTERNS) :].sum() > _NEARLY_ALL * powers.sum():
        return  # of so few patterns, any two electrodes may be alike
    best = np.sort(unlike)[:, :_N_ALIKE]
    near = np.sort(np.take_along_axis(unlike, neighbours, 1))[:, :_N_ALIKE]
    excess = np.log(near / best).mean(axis=1)
    fisher = np.arctanh((1 + _ALL_BUT_EQUAL - best).clip(-0.999, 0.999)).mean()
    by_chance = _SIGNIFICANT - special.ndtri(_N_ALIKE / 2 / len(cov))
    limit = np.log(_UNLIKE + _BY_CHANCE / n_independent)
    if fisher * np.sqrt(n_independent - 3) > by_chance and excess.mean() > limit:
        strays = excess >= min(np.log(_UNLIKE_ALONE), excess.mean())
        warn(
            f"The signals of channels {listed(np.array(names)[strays])} are like those of "
            "distant electrodes, not of their neighbours, so dipoles may be far off. "
            "Check that the montage and the order of the channels' names are right, and "
            "that no cables were swapped."
        )


def bridges(
    cov: np.ndarray,
    n_independent: float,
    positions: np.ndarray,
    names: Sequence[str],
    plain_only: bool = False,
) -> Pairs:
    """Warn of plain bridges; give all bridged pairs, or only those."""
    if (neighbours := _neighbours(positions)) is None or n_independent < _FOR_BRIDGES:
        return []
    apart = cov.diagonal()[:, None] + cov.diagonal() - 2 * cov
    apart = np.take_along_axis(apart, neighbours, 1)
    around, typical = np.median(apart, axis=1), np.median(apart.min(axis=1))
    local = np.minimum(around[:, None], around[neighbours])
    limit = np.minimum(_OF_NEIGHBOURS * local, _OF_TYPICAL * typical)
    found = {}
    for i, rank in np.argwhere(apart < limit).tolist():
        j = int(neighbours[i, rank])
        found[min(i, j), max(i, j)] = float(apart[i, rank] / typical)
    if plain := [pair for pair, size in found.items() if size < _PLAINLY]:
        warn(
            f"Electrodes {listed(named(plain, names))} record all but the same, as if "
            "bridged by gel, so their difference gets no weight. Mark them bad, or mend "
            "them with mne.preprocessing.interpolate_bridged_electrodes."
        )
    return plain if plain_only else list(found)


def differences(pairs: Pairs, n_channels: int) -> np.ndarray:
    """Give the pattern of each pair's difference, as columns."""
    first, second = np.reshape(pairs, (-1, 2)).astype(int).T
    return np.eye(n_channels)[:, first] - np.eye(n_channels)[:, second]


def named(pairs: Pairs, names: Sequence[str]) -> list[str]:
    """Name each pair."""
    return [f"{names[i]}/{names[j]}" for i, j in pairs]
