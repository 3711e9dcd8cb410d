"""From the solver's positions and topographies to the records of a fit."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...adapters.noise.whitener import Whitener
from ...adapters.space.midplane import Midplane
from ...result.parts import Alternative, Kept, Rotation, Sources
from ...solver.matching import match_positions
from ...solver.projection import span

#: Arrangements whose dipoles all lie closer than this (m) count as one.
SAME_PLACE = 0.01
MOST_ALTERNATIVES = 5
#: Two fields cancel if their sum keeps less than this share of their own powers.
_CANCELLING = 0.1


def solve_sources(
    whitener: Whitener,
    white: np.ndarray,
    axes: np.ndarray,
    fields: np.ndarray,
    *,
    signed: np.ndarray,
    as_rms: bool = False,
    partners: np.ndarray | None = None,
    midplane: Midplane | None = None,
    median_gain: float | None = None,
    kept: tuple[Kept, ...] = (),
    numbers: np.ndarray | None = None,
    **columns: np.ndarray,
) -> tuple[Sources, np.ndarray]:
    """Solve for the amplitudes; give the dipoles in :func:`fit_order`, and that order.

    ``axes`` and the whitened ``fields`` have one row a dipole, or three if they rotate:
    ``(n, 1 or 3, ...)``. ``signed`` marks fixed dipoles whose orientation keeps its sign.
    ``columns`` are the other entries of :class:`Sources` that have one value a dipole.
    With ``as_rms`` the samples are only a factor of a covariance, and shrink to their
    root mean square. The ``kept`` dipoles stay first, and in their order, which
    ``numbers`` tell if the rows have another. ``partners`` has the row of each dipole's
    mirror image in the ``midplane``, or -1.
    """
    filters, courses, gof, gof_by_time, gains = explain(fields, white, as_rms)
    dipoles, rotating = np.arange(len(axes)), axes.shape[1] > 1
    amplitudes = np.linalg.norm(courses, axis=1) if rotating else courses[:, 0]
    at_peak = courses[dipoles, :, np.abs(amplitudes).argmax(axis=1)]
    sizes = np.linalg.norm(at_peak, axis=1)
    # The weights of its rows that give a dipole as it is at its peak.
    at_peak[(sizes == 0) | (signed & (not rotating))] = np.eye(axes.shape[1])[0]
    at_peak = (at_peak / np.linalg.norm(at_peak, axis=1, keepdims=True))[:, None]
    topographies = (at_peak @ fields)[:, 0]
    columns |= dict(
        orientations=(at_peak @ axes)[:, 0],
        amplitudes=amplitudes if rotating else at_peak[:, 0] * amplitudes,
        fields=topographies @ whitener.colorer.T,
        filters=(at_peak @ filters)[:, 0] @ whitener.matrix,
        gof_gains=gains,
    )
    if median_gain is not None:
        columns["gain_ratio"] = np.linalg.norm(topographies, axis=1) / median_gain
    precedence = np.minimum(dipoles if numbers is None else numbers, len(kept))
    rightward = np.zeros(len(axes))
    if midplane is not None:
        rightward = midplane.distance(columns["positions"])
    order = fit_order(precedence, sizes, partners, rightward)
    if partners is not None:  # they name dipoles, which are about to be sorted
        columns["partners"] = np.where(partners < 0, -1, np.argsort(order)[partners])
    rotation = None
    if rotating:
        rows = axes, courses, fields @ whitener.colorer.T, filters @ whitener.matrix
        rotation = Rotation(*(each[order] for each in rows))
    sources = Sources(
        **{name: values[order] for name, values in columns.items()},
        patches=None,
        contrast=None,
        rotation=rotation,
        kept=kept,
        gof=gof,
        gof_by_time=gof_by_time,
    )
    return sources, order


def fit_order(
    precedence: np.ndarray,
    peaks: np.ndarray,
    partners: np.ndarray | None,
    rightward: np.ndarray,
) -> np.ndarray:
    """Sort dipoles by falling strength, with each mirrored pair as left and then right.

    A pair takes the place of its stronger partner. All arrays have shape (n_dipoles,).

    Parameters
    ----------
    precedence
        Lower numbers come first whatever their strength, as a model's sources do.
    peaks
        The largest absolute amplitudes.
    partners
        The row of each dipole's mirror image, or -1; None if there is no pair.
    rightward
        The signed distance from the midplane, negative on the left.
    """
    rows = np.arange(len(peaks))
    other = rows if partners is None else np.where(partners < 0, rows, partners)
    strength = np.maximum(peaks, peaks[other])
    source = np.minimum(rows, other)  # keeps a pair together among equal strengths
    return np.lexsort((rightward, source, -strength, precedence))


def explain(
    fields: np.ndarray, white: np.ndarray, as_rms: bool = False
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """Fit ``(n, 1 or 3, dims)`` fields to data by least squares.

    Gives the filters and the time courses in that shape; the gof, in all and by sample;
    and the points of it that would be lost without each dipole.
    """
    is_open, filters = fields.any(axis=2), np.zeros_like(fields)
    size = np.linalg.norm(rows := fields[is_open], axis=1, keepdims=True)
    filters[is_open] = np.linalg.pinv((rows / size).T) / size
    courses = filters @ white
    total = np.square(white).sum(axis=0)
    left = np.square(white - rows.T @ courses[is_open]).sum(axis=0)
    # What a dipole alone explains lies in the span of its filters.
    own = np.array([np.square(span(each) @ white).sum() for each in filters])
    gains = 100 * own / total.sum()
    if as_rms:  # the length's root mean square, along the axis that has most of it
        power, main = np.linalg.eigh(courses @ courses.swapaxes(1, 2) / len(total))
        courses = main[..., -1:] * np.sqrt(power.sum(axis=1))[:, None, None]
        total, left = total.sum(keepdims=True), left.sum(keepdims=True)
    by_time = 100 * (total - left) / np.where(total > 0, total, 1)
    return filters, courses, float(100 * (1 - left.sum() / total.sum())), by_time, gains


def for_data(shared: Sources, whiten: np.ndarray, white: np.ndarray) -> Sources:
    """Give the same dipoles, in their order and with their signs, for other data."""
    _, courses, gof, by_time, gains = explain(shared.row_fields @ whiten.T, white)
    own = replace(shared, gof=gof, gof_by_time=by_time, gof_gains=gains)
    if shared.rotation is None:
        return replace(own, amplitudes=courses[:, 0])
    rotation = replace(shared.rotation, amplitudes=courses)
    return replace(own, amplitudes=np.linalg.norm(courses, axis=1), rotation=rotation)


def cancelling_pairs(fields: np.ndarray, white: np.ndarray) -> list[tuple[int, ...]]:
    """List the pairs, or else the group, whose ``(n, 1 or 3, dims)`` fields cancel."""
    if len(fields) < 2:
        return []
    rows = fields.reshape(-1, fields.shape[2])
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    courses = np.linalg.pinv(rows.T) @ white
    power = (rows @ rows.T) * (courses @ courses.T)
    power = power.reshape(*fields.shape[:2] * 2).sum(axis=(1, 3))
    visible = 1e-9 * np.square(white).sum()
    pairs: list[tuple[int, ...]] = [
        (i, j)
        for i, j in combinations(range(len(fields)), 2)
        if (apart := power[i, i] + power[j, j]) > visible
        and apart + 2 * power[i, j] < _CANCELLING * apart
    ]
    vast = np.flatnonzero(_CANCELLING * power.diagonal() > power.sum() + visible)
    return pairs or [tuple(vast.tolist())] * (len(vast) > 1)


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
