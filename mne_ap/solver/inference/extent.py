"""Whether a source has an extent at all, and which radii the data allow."""

import numpy as np

from ..arrangement import Arrangement, put
from ..residual import course_variance, free_dims
from ..scan import EXACT_FIT, Scanner
from ..search.discs import DiscModel, Discs
from ..search.records import Outcome
from ..search.weak_direction import further_gain, noise_threshold

_CONFIRMED = 16  # leaders of a float32 scan that are scored again
_MOST_SWEEPS = 3
#: The noise variances that two more parameters must gain, as in Akaike's rule.
_TURNING = 4.0


def keep_supported_extents(
    model: DiscModel, discs: Discs, scanner: Scanner, outcome: Outcome
) -> None:
    """Make a point of each disc that gains too little, or that a turned point beats.

    ``discs`` are the scanner's candidates. The path still never gets worse.
    """
    sources, is_point = outcome.end, discs.radii == 0
    for source in range(len(sources) if is_point.any() else 0):
        if is_point[sources.locations[source]]:
            continue
        shrunk = _best_among(scanner, sources, source, is_point[None])[0]
        for _ in range(_MOST_SWEEPS if len(sources) > 1 else 0):
            before = shrunk
            for other in np.roll(np.arange(len(sources)), -source - 1).tolist():
                allowed = is_point | ~is_point[shrunk.locations[other]]
                moved = _best_among(scanner, shrunk, other, allowed[None])[0]
                shrunk = moved if moved.beats(shrunk) else shrunk
            if shrunk is before:
                break
        centres = discs.centres[[sources.locations[source], shrunk.locations[source]]]
        turnable = scanner.on(model.turnable_points(centres))
        turned = (
            _with_best_point(turnable, each, source) for each in (sources, shrunk)
        )
        bearable = sources.misfit + _tolerance(scanner, sources, source)
        n_dims = free_dims(scanner, sources)
        noise = course_variance(scanner.data, sources.topographies, source, n_dims)
        if shrunk.misfit < bearable or min(turned) + _TURNING * noise < sources.misfit:
            sources = shrunk
    if sources is not outcome.end:
        kept = [s for s in outcome.path if len(s) < len(sources) or sources.beats(s)]
        outcome.path[:] = [*kept, sources]


def _with_best_point(points: Scanner, sources: Arrangement, source: int) -> float:
    """Give the misfit with one source replaced by the best of some points."""
    others = sources.others(source)
    gains, _ = points.confirm(others, np.arange(points.grid.n_locations), True)
    return others.cost(points.data, points.noise) - float(gains.max())


def radius_limits(
    scanner: Scanner,
    radii: np.ndarray,
    listed: np.ndarray,
    sources: Arrangement,
    source: int,
) -> np.ndarray:
    """Give the nearest listed radii, below and above, that fit clearly worse.

    The centre is free and the other sources stay. Where no listed radius fits worse,
    the limit is zero or infinite.
    """
    best = _best_among(scanner, sources, source, radii == listed[:, None])
    misfits = np.array([each.misfit for each in best])
    bearable = misfits.min() + _tolerance(scanner, sources, source)
    own = listed == radii[sources.locations[source]]
    allowed = np.flatnonzero((misfits <= bearable) | own)
    return np.r_[0, listed, np.inf][[allowed[0], allowed[-1] + 2]]


def _tolerance(scanner: Scanner, sources: Arrangement, source: int) -> float:
    """Give the gain that noise or model error could bring a source."""
    n_dims = free_dims(scanner, sources)
    noise = noise_threshold(scanner.data, sources.topographies, source, n_dims)
    further = further_gain(scanner, sources.others(), source)
    return max(noise, further, 100 * EXACT_FIT)


def _best_among(
    scanner: Scanner, sources: Arrangement, source: int, masks: np.ndarray
) -> list[Arrangement]:
    """Move a source to the best candidate of each of some masks."""
    others = sources.others(source)
    scores = scanner.estimate(others, True)[1]
    scores[np.delete(sources.locations, source)] = -np.inf
    found = []
    for mask in masks:
        leaders = np.flatnonzero(mask)
        leaders = leaders[np.argsort(-scores[leaders])[:_CONFIRMED]]
        best = leaders[scanner.confirm(others, leaders, True)[0].argmax()]
        found.append(put(scanner, sources, source, best, np.ones(1), True))
    return found
