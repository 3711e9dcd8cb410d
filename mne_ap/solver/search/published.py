"""The published algorithm: a greedy start, then sweeps of one source at a time."""

from collections.abc import Container

import numpy as np

from ..arrangement import Arrangement, empty_arrangement, reorient
from ..scan import EXACT_FIT, Scanner
from .records import Outcome, Settings
from .single_move import best_place


def alternating_projection(
    scanner: Scanner,
    n_dipoles: int,
    settings: Settings,
    start: Arrangement | None = None,
) -> Outcome:
    """Place the sources one by one, each given the earlier ones, then sweep."""
    sources = start or empty_arrangement(scanner)
    grown = len(sources) < n_dipoles
    path = [sources] if len(sources) else []
    while len(sources) < n_dipoles:
        path.append(sources := add(scanner, sources, settings.use_weak))
    outcome = sweep(scanner, sources, settings, last_is_placed=grown)
    outcome.path[:1] = path
    return outcome


def move(
    scanner: Scanner,
    sources: Arrangement,
    source: int,
    use_weak: bool | np.ndarray,
    misfit: float,
) -> Arrangement:
    """Put a source at its best place given the others, if that beats ``misfit``."""
    return best_place(scanner, sources, source, use_weak, misfit) or sources


def add(scanner: Scanner, sources: Arrangement, use_weak: bool) -> Arrangement:
    """Add the source that explains most."""
    grown = best_place(scanner, sources, scanner.kind.count(len(sources)), use_weak)
    if grown is None:
        raise no_room(scanner, sources)
    return grown


def no_room(scanner: Scanner, sources: Arrangement) -> ValueError:
    """Word that no place adds a field of its own."""
    return ValueError(
        f"The locations searched hold only {len(sources) + len(scanner.held)} "
        f"independent field pattern(s){' in mirrored pairs' * (scanner.kind.size - 1)}. "
        "Lower n_sources, or search more locations (a larger label or source space)."
    )


def sweep(
    scanner: Scanner,
    sources: Arrangement,
    settings: Settings,
    *,
    last_is_placed: bool = False,
    turn_together: bool = False,
    stop_at: Container[tuple[int, ...]] = (),
) -> Outcome:
    """Move each source in turn until none gains ``tol`` of the misfit.

    The path holds the start and the arrangement after each step. Orientations turned one
    at a time zig-zag, so they are solved together once no location changes, or after
    every move with ``turn_together``. An arrangement whose key is in ``stop_at`` ends the
    climb: the caller knows where it leads.
    """
    climb = Outcome([sources])
    n_sources, tol = scanner.kind.count(len(sources)), settings.tol
    n_settled = n_unmoved = int(last_is_placed)
    while n_settled < n_sources and sources.misfit > EXACT_FIT:
        if climb.n_sweeps == settings.max_iter:
            climb.converged = False
            break
        climb.n_sweeps += 1
        for source in range(n_sources):
            use_weak = sources.use_weak[scanner.kind.dipoles(source)]
            moved = move(scanner, sources, source, use_weak, sources.misfit * (1 - tol))
            n_settled, n_unmoved = n_settled + 1, n_unmoved + 1
            if moved.beats(sources):
                if (moved.locations != sources.locations).any():
                    n_unmoved = 1
                sources, n_settled = moved, 1
                if n_sources > 1 and (turn_together or n_unmoved >= n_sources):
                    turned = reorient(scanner, sources)
                    if turned.beats(sources, tol):
                        sources, n_settled = turned, 0
            climb.path.append(sources)
            if n_settled >= n_sources or sources.key in stop_at:
                return climb
    return climb
