"""The best place for one source, given the others."""

import numpy as np

from ..arrangement import Arrangement, best_arrangement, put
from ..blocks import blocks_of, scores_of_places
from ..scan import EXACT_FIT, Scanner, top

#: Places solved exactly, at a time and in all. A rotating source's scan lacks only digits,
#: while that of a fixed pair is a bound.
_OF_ROTATING, _OF_PAIRS, _MOST_LEADERS = 12, 32, 512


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
    if scanner.kind.is_plain:
        taken = np.r_[sources.locations[:source], sources.locations[source + 1 :]]
        found = scanner.best(others, bool(flags[0]), misfit, taken)
        return found and put(scanner, sources, source, *found, bool(flags[0]))
    scores, best = scores_of_places(scanner, others, flags), None
    leaders = top(scores, _MOST_LEADERS)
    leaders = leaders[np.argsort(-scores[leaders])]
    least = others.cost(scanner.data, scanner.noise) - scores[leaders]
    step = _OF_ROTATING if scanner.kind.rotating else _OF_PAIRS
    for start in range(0, len(leaders), step):
        if start and (least[start] >= misfit or misfit < EXACT_FIT):
            break
        places = blocks_of(scanner).places[leaders[start : start + step]]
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
