"""The best place for one source, given the others."""

import numpy as np

from ..arrangement import Arrangement, best_arrangement, put
from ..blocks import blocks_of, scores_of_places
from ..scan import EXACT_FIT, Scanner, top

#: The scan's leaders are solved exactly, a batch at a time. For a rotating source the scan
#: errs only by rounding; for two fixed dipoles it is an upper bound, so more are needed.
_ROTATING_BATCH, _FIXED_BATCH = 12, 32
_MOST_LEADERS = 512


def best_place(
    scanner: Scanner,
    sources: Arrangement,
    source: int,
    use_weak: bool | np.ndarray,
    misfit: float = np.inf,
) -> Arrangement | None:
    """Move a source, or add one past the end; give None unless that beats ``misfit``."""
    own = scanner.kind.dipoles(source)
    others, flags = sources.others(*own), np.full(len(own), use_weak)
    alike = scanner.of_kind(scanner.kind.of(source))
    if alike.kind.is_plain:
        taken = sources.locations[np.arange(len(sources)) != source]
        found = scanner.best(others, bool(flags[0]), misfit, taken)
        return found and put(scanner, sources, source, *found, bool(flags[0]))
    scores, best = scores_of_places(alike, others, flags), None
    leaders = top(scores, _MOST_LEADERS)
    leaders = leaders[np.argsort(-scores[leaders])]
    least = others.cost(scanner.data, scanner.noise) - scores[leaders]
    step = _ROTATING_BATCH if scanner.kind.rotating else _FIXED_BATCH
    for start in range(0, len(leaders), step):
        if start and (least[start] >= misfit or misfit < EXACT_FIT):
            break
        places = blocks_of(alike).places[leaders[start : start + step]]
        tried = with_source_at(scanner, sources, source, places, flags)
        if tried.misfit < misfit:
            best, misfit = tried, tried.misfit
    return best


def with_source_at(
    scanner: Scanner,
    sources: Arrangement,
    source: int,
    places: np.ndarray,
    use_weak: np.ndarray,
) -> Arrangement:
    """Give the best arrangement with a source at one of ``(n, 1 or 2)`` locations."""
    first, *_ = own = scanner.kind.dipoles(source)
    before, after = slice(first), slice(own[-1] + 1, None)
    rows = np.tile(sources.locations, (len(places), 1))
    flags = np.r_[sources.use_weak[before], use_weak, sources.use_weak[after]]
    return best_arrangement(
        scanner, np.c_[rows[:, before], places, rows[:, after]], flags
    )
