"""Giving a dipole its weak direction back, now that the grid hides nothing."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..grid import Grid
from ..projection import Projection
from ..residual import course_variance
from ..scan import Scanner
from ..search.weak_direction import inflates, residual_threshold, support_threshold
from .criterion import Criterion
from .descent import Model, expand
from .dipoles import Dipoles

#: A quadratic model that promises less than this share of the needed gain is believed.
_WORTH_TRYING = 0.4


def _needed_gain(criterion: Criterion, topographies: np.ndarray, i: int) -> float:
    """Give what one dipole's weak direction has to gain, to be beyond noise."""
    n_dims = criterion.data.shape[1] - len(topographies)
    noise = course_variance(criterion.data, topographies, i, n_dims)
    return support_threshold(n_dims) * noise


def promising(criterion: Criterion, model: Model, dipoles: Dipoles) -> list[int]:
    """List the dipoles whose weak direction may gain enough, without taking a step."""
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
        if gain > _WORTH_TRYING * _needed_gain(criterion, dipoles.topographies, i):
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
        axes, sizes = opened.directions(i)
        if not inflates(
            axes @ opened.orientations[i] * (1 + criterion.ridge / sizes**2)
        ):
            return True
        # All open, or another dipole's dropped direction would be the residual.
        best = travel(replace(opened, use_weak=np.ones_like(opened.use_weak)))
        scanner = Scanner(whole_head(), criterion.data.T)
        return gain > residual_threshold(scanner, Projection(best.topographies), i)

    for i in which:
        own = np.arange(len(dipoles.use_weak)) == i
        opened = replace(dipoles, use_weak=dipoles.use_weak | own)
        # Even where none is weak: a dipole stops short of where one would be closed.
        if len(opened.directions(i)[0]) < 3:
            continue
        opened = travel(opened)
        before, after = (criterion(d.topographies, d.held) for d in (dipoles, opened))
        gain, closed = before - after, replace(opened, use_weak=dipoles.use_weak)
        if gain > 0 and len(closed.directions(i)[0]) == 3:
            dipoles = closed  # it has reached a place where no direction is weak
        elif automatic and gain > _needed_gain(criterion, opened.topographies, i):
            dipoles = opened if beats_residual(opened, i, gain) else dipoles
    return dipoles
