"""Levenberg-Marquardt steps on positions and orientations, for many trials at once.

A *trial* is one arrangement of ``q`` dipoles. Each has five coordinates: a shift in mm
along x, y and z, and two tilts, which a rotating dipole does without. The time courses are
solved for, never stepped. In the terms of ``criterion``, they are ``S = K A Y'`` with
``K = (A A' + L)^-1``. If coordinate ``p`` changes row ``i`` by ``d_p``, and ``s`` changes
row ``j`` by ``d_s``, then

    minus half the gradient     g_p  = d_p (Y' - A' S) S_i' - r d_p A' K_i
    half the curvature          H_ps = d_p (I - A' K A) d_s'  (S S' + r K)_ij

``H`` is Gauss and Newton's, without the fields' second derivatives. A shift moves all the
rows of its dipole, so both are summed over those. The step solves ``(H + damping) x = g``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..criterion import Criterion, joint_and_apart
from ..grid import WEAK_DIRECTION
from .interpolation import MM

#: The damping at the start, and its factors after a step that gains or loses.
_DAMPING, _EASED, _STIFFENED = 3e-3, 0.2, 8.0
#: A step that gains less than this share of what the curvature predicts has overshot, as
#: happens with a large residual. Without more damping, the steps would swing to and fro.
_POOR_GAIN = 0.1
_LONGEST_SHIFT = 15.0  # mm; a field's slopes say little beyond
#: Each coordinate in m: a tilt of a radian changes a field about as a shift of 20 mm does.
_AS_SHIFT = MM * np.array([1, 1, 1, 20, 20])
_WALL = 1e6  # the stiffness of a wall, against the dipole's own curvature
_AT_WALL = 1e-3 * MM
_NO_GAIN = 1e-15  # share of the data: rounding
_QUARTER_TURN = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Mirroring:
    """Which dipoles move as each other's mirror images."""

    #: The row of each one's partner, or -1.
    partners: np.ndarray
    #: The unit normal of the plane.
    normal: np.ndarray

    @property
    def reflection(self) -> np.ndarray:
        """The matrix that mirrors a shift."""
        return np.eye(3) - 2 * np.outer(self.normal, self.normal)

    def links(self, owners: np.ndarray, is_shift: np.ndarray) -> np.ndarray:
        """Give the matrix to all coordinates from those that mirror no others."""
        is_free, links = np.ones(len(owners), bool), np.eye(len(owners))
        for i, partner in enumerate(self.partners.tolist()):
            if 0 <= partner < i:
                own, other = (is_shift & (owners == row) for row in (i, partner))
                is_free[own] = False
                links[np.ix_(own, other)] = self.reflection
        return links[:, is_free]


@dataclass(frozen=True, eq=False)
class Model:
    """What dipoles move in, and how they are tied."""

    #: From ``(n, q, 3)`` positions to the whitened lead field and its slopes a mm along
    #: x, y and z: ``(n, q, 4, 3, dims)``.
    fields: Callable[[np.ndarray], np.ndarray]
    #: From the same to how far each is inside its bounds, and the unit vector inward.
    room: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    #: The directions that are not silent, for all dipoles or for each.
    n_visible: int | np.ndarray
    #: Whether each dipole stays as it is.
    held: np.ndarray
    mirroring: Mirroring | None = None
    #: False to solve the orientations alone.
    shifts: bool = True
    #: Whether each dipole has a row for every direction, in place of an orientation.
    rotating: bool = False


class Starts(NamedTuple):
    """Arrangements, one a row, to descend from."""

    #: ``(n_trials, q, 3)``, as the orientations are.
    positions: np.ndarray
    orientations: np.ndarray
    #: Whether each dipole may use a weak direction, ``(n_trials, q)``.
    use_weak: np.ndarray


class Trials(NamedTuple):
    """Arrangements, one a row, after :func:`descend`."""

    positions: np.ndarray
    orientations: np.ndarray
    use_weak: np.ndarray
    #: The rows of all dipoles, ``(n_trials, n_rows, dims)``; zero where closed.
    topographies: np.ndarray
    cost: np.ndarray
    #: Whether a further step would be too short to matter.
    settled: np.ndarray

    @property
    def starts(self) -> Starts:
        """The same, to go on from."""
        return Starts(self.positions, self.orientations, self.use_weak)

    def take(self, which: np.ndarray | list[int] | slice) -> "Trials":
        """Keep some of them."""
        return Trials(*(rows[which] for rows in self))


class Expansion(NamedTuple):
    """The cost round some trials, to second order in their ``5 q`` coordinates."""

    positions: np.ndarray
    orientations: np.ndarray
    topographies: np.ndarray
    cost: np.ndarray
    #: The axes of each dipole's tilts, ``(n, q, 2, 3)``; zero where closed.
    tilts: np.ndarray
    #: Minus half the gradient, and half the Gauss-Newton Hessian.
    downhill: np.ndarray
    curvature: np.ndarray

    def take(self, which: np.ndarray) -> "Expansion":
        """Keep some of the trials."""
        return Expansion(*(rows[which] for rows in self))


def descend(
    criterion: Criterion,
    model: Model,
    starts: Starts,
    n_steps: int = 100,
    precision: float = 2e-3 * MM,
    tol: float = 0.0,
) -> Trials:
    """Lower the cost of each trial until its next step is shorter than ``precision``.

    It also stops if that would remove less than ``tol`` of the cost. No trial ends
    worse than it began.
    """
    positions, orientations, use_weak = starts
    here = expand(criterion, model, positions.copy(), orientations, use_weak)
    damping, going = np.full(len(positions), _DAMPING), np.arange(len(positions))
    room, inward = model.room(positions)
    for _ in range(n_steps):
        old = here if len(going) == len(positions) else here.take(going)
        step = _step(model, old, damping[going], room[going], inward[going])
        lengths = np.abs(step * _AS_SHIFT).max(axis=(1, 2))
        hoped = np.abs((step.reshape(len(step), -1) * old.downhill).sum(axis=1))
        worth = (lengths > precision) & (hoped > tol * old.cost + _NO_GAIN)
        if not worth.all():
            going, step, old = going[worth], step[worth], old.take(worth)
        if not len(going):
            break
        shifted, *walls = _confine(model, old.positions + MM * step[..., :3])
        turned = old.orientations + (step[:, :, None, 3:] @ old.tilts)[:, :, 0]
        new = expand(
            criterion.of_trials(going), model, shifted, turned, use_weak[going]
        )
        inside = (walls[0] > -_AT_WALL) | model.held | (not model.shifts)
        better = inside.all(axis=1) & (new.cost < old.cost)
        # Before ``here`` is updated, which may be the same arrays as ``old``.
        as_predicted = better & (old.cost - new.cost > _POOR_GAIN * hoped[worth])
        gained = going[better]
        for rows, fresh in zip((*here, room, inward), (*new, *walls), strict=True):
            rows[gained] = fresh[better]
        was = damping[going]
        damping[going] = np.where(
            as_predicted, _EASED * was, np.maximum(_STIFFENED * was, _DAMPING)
        )
    settled = np.ones(len(positions), bool)
    settled[going] = False
    return Trials(*here[:2], use_weak, here.topographies, here.cost, settled)


def expand(
    criterion: Criterion,
    model: Model,
    positions: np.ndarray,
    orientations: np.ndarray,
    use_weak: np.ndarray,
) -> Expansion:
    """Measure the cost and its derivatives, with the orientations made admissible."""
    count, n_dipoles, _ = positions.shape
    orientations, tilts, rows = _rows(model, positions, orientations, use_weak)
    n_rows = rows.shape[1]
    slopes = rows[:, :, 1:].reshape(count, 5 * n_rows, -1)
    flat = np.concatenate([rows[:, :, 0], slopes], axis=1, dtype=float)
    gram = flat @ flat.swapaxes(1, 2)
    products = flat @ criterion.data.swapaxes(-1, -2)
    cost, courses, inverse = criterion.solve(
        gram[:, :n_rows, :n_rows], products[:, :n_rows], model.held
    )
    slopes = gram[:, n_rows:, :n_rows]
    leaks = slopes @ inverse
    left = (products[:, n_rows:] - slopes @ courses).reshape(count, n_rows, 5, -1)
    downhill = (left @ courses[..., None])[..., 0]
    penalty = criterion.noise * inverse
    moments = courses @ courses.swapaxes(1, 2) + penalty
    if criterion.repulsion:
        whole, apart = np.linalg.inv(
            joint_and_apart(gram[:, :n_rows, :n_rows], n_dipoles)
        )
        penalty = penalty - criterion.repulsion * (whole - apart)
        moments += criterion.repulsion * whole
    own = (
        (slopes @ penalty)
        .reshape(count, n_rows, 5, n_rows)
        .diagonal(0, 1, 3)
        .swapaxes(1, 2)
    )
    downhill = (downhill - own).reshape(count, -1)
    curvature = gram[:, n_rows:, n_rows:] - leaks @ slopes.swapaxes(1, 2)
    curvature *= moments.repeat(5, axis=1).repeat(5, axis=2)
    if model.rotating:
        by_row = n_dipoles, n_rows // n_dipoles, 5
        downhill = downhill.reshape(count, *by_row).sum(axis=2).reshape(count, -1)
        curvature = curvature.reshape(count, *by_row, *by_row).sum(axis=(2, 5))
        curvature = curvature.reshape(count, 5 * n_dipoles, -1)
    return Expansion(
        positions, orientations, flat[:, :n_rows], cost, tilts, downhill, curvature
    )


def _rows(
    model: Model, positions: np.ndarray, orientations: np.ndarray, use_weak: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give unit orientations, their tilts, and each row with its five slopes."""
    count, q, _ = positions.shape
    fields = model.fields(positions).reshape(count, q, 12, -1)
    overlaps = (fields @ fields[:, :, :3].swapaxes(2, 3)).astype(float)
    power, axes = np.linalg.eigh(overlaps[:, :, :3])  # the weakest axis comes first
    closed = ~use_weak & (power[..., 0] <= WEAK_DIRECTION**2 * power[..., 2])
    closed = (closed | (model.n_visible < 3)) & (model.rotating | ~model.held)
    tilts: np.ndarray = np.zeros((count, q, 2, 3))
    held = model.held
    # ``along`` has each row's moment in the frame of those axes.
    if model.rotating:
        fields, overlaps, power, axes, closed = (
            each.repeat(3, axis=1) for each in (fields, overlaps, power, axes, closed)
        )
        along = np.tile(np.eye(3)[::-1], (count, q, 1))
        along[..., 0] *= ~closed
        moments, held, q = (axes @ along[..., None])[..., 0], held.repeat(3), 3 * q
    else:
        along = (orientations[:, :, None] @ axes)[:, :, 0]
        along[..., 0] *= ~closed
        along[..., 2] += 1e-30  # a dipole along a closed direction takes the strongest
        along /= np.sqrt((along * along).sum(axis=2, keepdims=True))
        moments = orientations = (axes @ along[..., None])[..., 0]
        # One tilt stays among the strong two axes, and one goes toward the weak.
        strong = np.sqrt(along[..., 1] ** 2 + along[..., 2] ** 2)
        tilts[:, :, 0, 1:] = along[..., :0:-1] * _QUARTER_TURN
        tilts[:, :, 1] = -along[..., :1] * along
        tilts[:, :, 1, 0] = strong**2 * ~closed
        tilts = tilts @ axes.swapaxes(2, 3) / strong[..., None, None]

    # The weights of the lead field and its slopes that give a row and its five slopes.
    mixing: np.ndarray = np.zeros((count, q, 6, 4, 3))
    for row in range(4 if model.shifts else 1):
        mixing[:, :, row, row] = moments
    mixing[:, :, 4:, 0] = 0 if model.rotating else tilts
    if model.shifts and closed.any():
        # The closed axis w turns as the dipole moves, and the moment u must stay across
        # it. With M = G G', first-order perturbation gives du = w (w' dM v), where v is
        # u with each strong component divided by its eigenvalue's gap to w's.
        weakest = axes[..., 0]
        gaps = np.maximum(
            power[..., 1:] - power[..., :1], 1e-6 * power[..., 2:] + 1e-100
        )
        lever = (
            axes[..., 1:] @ (closed[..., None] * along[..., 1:] / gaps)[..., None]
        )[..., 0]
        change = overlaps[:, :, 3:].reshape(count, q, 3, 9)
        outer = lever[..., None] * weakest[:, :, None]
        turn = change @ (outer + outer.swapaxes(2, 3)).reshape(count, q, 9, 1)
        mixing[:, :, 1:4, 0] = turn * weakest[:, :, None]
    if held.any():
        mixing[:, held, 1:] = 0
    rows = mixing.reshape(count, q, 6, 12).astype(fields.dtype) @ fields
    return orientations, tilts, rows


def _step(
    model: Model,
    here: Expansion,
    damping: np.ndarray,
    room: np.ndarray,
    inward: np.ndarray,
) -> np.ndarray:
    """Solve for the damped step ``(n, q, 5)``, along any wall that is in the way."""
    count, q, _ = here.positions.shape
    own = np.abs(here.curvature.diagonal(0, 1, 2)).reshape(count, q, 5)
    own[..., :3] = own[..., :3].sum(axis=2, keepdims=True) / 3
    floor = 1e-13 * own.max(axis=(1, 2), keepdims=True) + 1e-100
    added = (damping[:, None, None] * own + floor).reshape(count, -1, 1)
    curvature, downhill = here.curvature + added * np.eye(5 * q), here.downhill
    step = _solve(model, curvature, downhill)
    blocked = (room / MM + (inward * step[..., :3]).sum(axis=2) < 0) & ~model.held
    if blocked.any() and model.shifts:
        normals: np.ndarray = np.zeros((count, q, q, 5))
        normals[:, np.arange(q), np.arange(q), :3] = inward
        normals = normals.reshape(count, q, -1)
        stiff = normals.swapaxes(1, 2) * (_WALL * own[..., 0] * blocked)[:, None]
        pull = stiff @ np.where(blocked, room / MM, 0)[..., None]
        step = _solve(model, curvature + stiff @ normals, downhill - pull[..., 0])
    longest = np.abs(step[..., :3]).max(axis=(1, 2), keepdims=True)
    return step * (_LONGEST_SHIFT / np.maximum(longest, _LONGEST_SHIFT))


def _solve(model: Model, curvature: np.ndarray, downhill: np.ndarray) -> np.ndarray:
    if model.mirroring is None:
        step = np.linalg.solve(curvature, downhill[..., None])
    else:
        owners, ranks = np.divmod(np.arange(downhill.shape[1]), 5)
        links = model.mirroring.links(owners, ranks < 3)
        step = links @ np.linalg.solve(
            links.T @ curvature @ links, (downhill @ links)[..., None]
        )
    return step.reshape(len(step), -1, 5)


def _confine(model: Model, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Push dipoles back inside their bounds: the positions, and ``model.room`` there."""
    room, inward = model.room(positions)
    for _ in range(3):  # a corner, or a partner's wall, takes several pushes
        short = np.maximum(-room, 0) * (~model.held & model.shifts)
        if short.max() < _AT_WALL:
            break
        push = short[..., None] * inward
        if (mirroring := model.mirroring) is not None:
            partners = mirroring.partners
            first = partners < np.arange(len(partners))
            theirs = short[:, partners]
            follows = (partners >= 0) & ((theirs > short) | (theirs == short) & first)
            push[follows] = (push[:, partners] @ mirroring.reflection)[follows]
        positions = positions + push
        room, inward = model.room(positions)
    return positions, room, inward
