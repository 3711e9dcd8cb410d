"""The published algorithm: a greedy start, then sweeps of one source at a time."""

from collections.abc import Container
from dataclasses import dataclass

from .layout import Layout, put, reorient
from .scan import EXACT_FIT, Scanner


@dataclass
class Climb:
    """The layouts that a search went through, each fitting at least as well."""

    path: list[Layout]
    n_sweeps: int = 0
    converged: bool = True

    @property
    def end(self) -> Layout:
        """The best layout."""
        return self.path[-1]


def move(
    scanner: Scanner, layout: Layout, source: int, full: bool, misfit: float
) -> Layout:
    """Put a source at its best place given the others, if that beats ``misfit``."""
    found = scanner.best(layout.others(source), full, misfit)
    return layout if found is None else put(scanner, layout, source, *found, full)


def add(
    scanner: Scanner, layout: Layout, full: bool, scanned: Scanner | None = None
) -> Layout:
    """Add the source that explains most, of ``scanned``'s data if that is given."""
    found = (scanned or scanner).best(layout.topographies, full)
    if found is None:
        raise ValueError(
            f"The locations searched hold only {len(layout) + len(scanner.held)} "
            "independent field pattern(s). Lower n_sources, or search more locations "
            "(a larger label or source space)."
        )
    return put(scanner, layout, len(layout), *found, full)


def sweep(
    scanner: Scanner,
    layout: Layout,
    max_iter: int,
    tol: float,
    *,
    last_is_placed: bool = False,
    turn_together: bool = False,
    stop_at: Container[tuple[int, ...]] = (),
) -> Climb:
    """Move each source in turn until none gains ``tol`` of the misfit.

    The path holds the start and the layout after each step. Orientations turned one
    at a time zig-zag, so they are solved together once no location changes, or after
    every move with ``turn_together``. A layout whose key is in ``stop_at`` ends the
    climb: the caller knows where it leads.
    """
    climb = Climb([layout])
    n_sources = len(layout)
    n_settled = n_unmoved = int(last_is_placed)
    while n_settled < n_sources and layout.misfit > EXACT_FIT:
        if climb.n_sweeps == max_iter:
            climb.converged = False
            break
        climb.n_sweeps += 1
        for source in range(n_sources):
            full = bool(layout.full[source])
            moved = move(scanner, layout, source, full, layout.misfit * (1 - tol))
            n_settled, n_unmoved = n_settled + 1, n_unmoved + 1
            if moved.beats(layout):
                if moved.locations[source] != layout.locations[source]:
                    n_unmoved = 1
                layout, n_settled = moved, 1
                if n_sources > 1 and (turn_together or n_unmoved >= n_sources):
                    turned = reorient(scanner, layout)
                    if turned.beats(layout, tol):
                        layout, n_settled = turned, 0
            climb.path.append(layout)
            if n_settled >= n_sources or layout.key in stop_at:
                return climb
    return climb
