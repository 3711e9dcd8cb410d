"""Giving a dipole its weak direction back, now that the grid hides nothing."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..criterion import Criterion
from ..grid import Grid
from ..projection import Projection
from ..scan import Scanner
from ..search.weak_direction import inflates, noise_threshold, residual_threshold
from .descent import Model, expand
from .dipoles import Dipoles

#: A descent is tried only if one Newton step predicts this share of the needed gain.
_WORTH_TRYING = 0.4


def _needed_gain(criterion: Criterion, dipoles: Dipoles, i: int) -> float:
    """Give what one dipole's weak direction has to gain, to be beyond noise."""
    if dipoles.rotating:  # its own time course fits any noise, so model error decides
        return 0.0
    n_dims = criterion.data.shape[1] - len(dipoles.held)
    return noise_threshold(criterion.data, dipoles.topographies, i, n_dims)


def promising(criterion: Criterion, model: Model, dipoles: Dipoles) -> list[int]:
    """List the dipoles whose weak direction may gain enough, without taking a step."""
    if dipoles.rotating:
        return np.flatnonzero(~dipoles.use_weak & ~dipoles.held).tolist()
    positions, orientations, use_weak = dipoles.starts
    opened = expand(criterion, model, positions, orientations, np.ones_like(use_weak))
    downhill, curvature = opened.downhill[0], opened.curvature[0]
    curvature = curvature + np.diag(1e-9 * curvature.diagonal() + 1e-100)
    owners, ranks = np.divmod(np.arange(len(downhill)), 5)
    is_open, found = (ranks < 4) | dipoles.use_weak[owners], []
    for i in np.flatnonzero(~dipoles.use_weak).tolist():
        free = is_open | (owners == i)
        gain = downhill[free] @ np.linalg.solve(
            curvature[free][:, free], downhill[free]
        )
        if gain > _WORTH_TRYING * _needed_gain(criterion, dipoles, i):
            found.append(i)
    return found


def release(
    criterion: Criterion,
    dipoles: Dipoles,
    which: Iterable[int],
    travel: Callable[[Dipoles], Dipoles],
    whole_head: Callable[[], Grid],
    automatic: bool,
) -> Dipoles:
    """Try the dropped direction of some dipoles; ``travel`` descends to a minimum."""

    def beats_residual(opened: Dipoles, i: int, gain: float) -> bool:
        """Tell whether a weak direction is harmless, or gains more than model error."""
        axes = opened.directions(i)
        unshrunk = 1 + criterion.ridge / np.square(axes @ opened.gains[i]).sum(axis=1)
        if not (opened.rotating or inflates(axes @ opened.orientations[i] * unshrunk)):
            return True
        # All open, or another dipole's dropped direction would be the residual.
        best = travel(replace(opened, use_weak=opened.use_weak | ~opened.held))
        scanner = Scanner(whole_head(), criterion.data.T)
        row = None if opened.rotating else i
        return gain > residual_threshold(scanner, Projection(best.topographies), row)

    for i in which:
        own = np.arange(len(dipoles.use_weak)) == i
        opened = replace(dipoles, use_weak=dipoles.use_weak | own)
        # Try it even if no direction is weak here: the descent may have stopped at the
        # border of a region where one is, since crossing would have closed it.
        if len(opened.directions(i)) < 3:
            continue
        opened = travel(opened)
        before, after = (criterion(d.fields, d.held) for d in (dipoles, opened))
        gain, closed = before - after, replace(opened, use_weak=dipoles.use_weak)
        if gain > 0 and len(closed.directions(i)) == 3:
            dipoles = closed  # it has reached a place where no direction is weak
        elif automatic and gain > _needed_gain(criterion, opened, i):
            dipoles = opened if beats_residual(opened, i, gain) else dipoles
    return dipoles
