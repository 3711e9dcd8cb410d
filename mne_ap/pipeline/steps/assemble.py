"""From the solver's positions and topographies to the records of a fit."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from ...adapters.noise.whitener import Whitener
from ...result.parts import Alternative, Sources
from ...solver.matching import match_positions

#: Arrangements whose dipoles all lie closer than this (m) count as one.
SAME_PLACE = 0.01
MOST_ALTERNATIVES = 5
#: Two fields cancel if their sum keeps less than this share of their own powers.
_CANCELLING = 0.1


def solve_sources(
    whitener: Whitener,
    white: np.ndarray,
    topographies: np.ndarray,
    *,
    signed: np.ndarray,
    as_rms: bool = False,
    partners: np.ndarray | None = None,
    **rows: np.ndarray,
) -> tuple[Sources, np.ndarray]:
    """Solve for the amplitudes; give the sources, strongest first, and that order.

    ``signed`` marks dipoles whose orientation keeps its sign, and ``rows`` are the
    other entries of :class:`Sources` that have a row a dipole. With ``as_rms`` the
    samples are only a factor of a covariance, and shrink to their root mean square.
    """
    size = np.linalg.norm(topographies, axis=1, keepdims=True)
    unmixing = np.linalg.pinv((topographies / size).T) / size
    amplitudes = unmixing @ white
    total = np.square(white).sum(axis=0)
    left = np.square(white - topographies.T @ amplitudes).sum(axis=0)
    own = np.square(amplitudes).sum(axis=1) / np.square(unmixing).sum(axis=1)
    rows["gof_gains"] = 100 * own / total.sum()
    if as_rms:
        amplitudes = np.sqrt(np.square(amplitudes).mean(axis=1, keepdims=True))
        total, left = total.sum(keepdims=True), left.sum(keepdims=True)
    peaks = np.take_along_axis(
        amplitudes, np.abs(amplitudes).argmax(axis=1)[:, None], 1
    )
    sign = np.where((peaks < 0) & ~signed[:, None], -1.0, 1.0)
    rows["orientations"] = sign * rows["orientations"]
    rows["amplitudes"] = sign * amplitudes
    rows["fields"] = sign * topographies @ whitener.colorer.T
    rows["filters"] = sign * unmixing @ whitener.matrix
    order = np.argsort(-np.abs(peaks[:, 0]), kind="stable")
    if partners is not None:  # they name rows, which are about to be sorted
        rows["partners"] = np.where(partners < 0, -1, np.argsort(order)[partners])
    sources = Sources(
        **{name: values[order] for name, values in rows.items()},
        patches=None,
        contrast=None,
        rotation=None,
        gof=float(100 * (1 - left.sum() / total.sum())),
        gof_by_time=100 * (total - left) / np.where(total > 0, total, 1),
    )
    return sources, order


def cancelling_pairs(
    topographies: np.ndarray, white: np.ndarray
) -> list[tuple[int, int]]:
    """List the pairs of sources whose fields nearly cancel each other."""
    if len(topographies) < 2:
        return []
    unit = topographies / np.linalg.norm(topographies, axis=1, keepdims=True)
    courses = np.linalg.pinv(unit.T) @ white
    power = (unit @ unit.T) * (courses @ courses.T)
    visible = 1e-9 * np.square(white).sum()
    return [
        (i, j)
        for i, j in combinations(range(len(unit)), 2)
        if (apart := power[i, i] + power[j, j]) > visible
        and apart + 2 * power[i, j] < _CANCELLING * apart
    ]


def distinct(
    positions: np.ndarray, alternatives: Iterable[np.ndarray]
) -> dict[int, np.ndarray]:
    """Pick the first few alternatives that differ from the answer and from each other.

    Gives each one's index, and its positions in the order of the answer's.
    """
    kept: dict[int, np.ndarray] = {}
    for index, alternative in enumerate(alternatives):
        seen = [positions, *kept.values()]
        if all(
            match_positions(other, alternative)[1].max() > SAME_PLACE + 1e-6
            for other in seen
        ):
            kept[index] = alternative[match_positions(positions, alternative)[0]]
            if len(kept) == MOST_ALTERNATIVES:
                break
    return kept


def realign(
    positions: np.ndarray, alternatives: list[Alternative]
) -> list[Alternative]:
    """Restate alternatives for an answer that has moved."""
    kept = distinct(positions, (other.pos for other in alternatives))
    return [
        Alternative(pos, alternatives[i].gof, alternatives[i].sigmas)
        for i, pos in kept.items()
    ]
