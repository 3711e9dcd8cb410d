"""What ``rotating=True`` does in place of the search for fixed orientations."""

from dataclasses import dataclass

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import Confidence, Rotation, Sources
from ...solver.arrangement import Arrangement, empty_arrangement
from ...solver.grid import SILENT_LOCATION
from ...solver.inference.prior import NO_HINTS, WeightedData
from ...solver.offgrid.beam import beam_search
from ...solver.offgrid.confidence import ANYWHERE, limits
from ...solver.offgrid.criterion import Criterion, make_criterion
from ...solver.offgrid.descent import descend
from ...solver.offgrid.grid_fields import room_in
from ...solver.offgrid.interpolation import MM
from ...solver.offgrid.rotating import (
    Descent,
    expand,
    joint_covariance,
    open_axes,
    unsupported,
)
from ...solver.projection import independent
from ...solver.rotating import Rotating, keep_supported, search_rotating, settle_on_grid
from ...solver.scan import Scanner
from ...solver.search.records import Outcome
from ..request import Request
from .assemble import MOST_ALTERNATIVES
from .limits import LOST
from .locate import Located, by_criterion
from .off_grid import FAR_OUTSIDE, KNOWN_OUTSIDE, LEAVING, known_places, suits_beam
from .warnings import dipole_warning

_WORTH_A_ROUND = 1e-3  # of the misfit; less is the same minimum, reached more closely


@dataclass(frozen=True, eq=False)
class _Placed:
    """Sources with the axes that are open to each, and the whitened fields of those."""

    positions: np.ndarray
    locations: np.ndarray
    use_weak: np.ndarray
    #: ``(n, 3, 3)`` and ``(n, 3, dims)``; a closed direction has a row of zeros.
    axes: np.ndarray
    fields: np.ndarray

    @property
    def is_open(self) -> np.ndarray:
        return np.asarray(self.axes.any(axis=2))


def _placed(
    forward: PreparedForward,
    request: Request,
    positions: np.ndarray,
    locations: np.ndarray,
    use_weak: np.ndarray,
) -> _Placed:
    gains = forward.axes[locations].swapaxes(1, 2) @ forward.white_gain(locations)
    n_visible, axes = forward.grid.n_directions, np.zeros((len(locations), 3, 3))
    if request.refine:
        n_visible = forward.between.fields.n_visible
        for i, local in enumerate(forward.between.fields.near(positions)):
            gains[i] = local(positions[i])
    for own, gain, weak in zip(axes, np.nan_to_num(gains), use_weak, strict=True):
        found = open_axes(gain, n_visible, weak)
        own[: len(found)] = found
    return _Placed(positions, locations, use_weak, axes, axes @ gains)


def _known(forward: PreparedForward, request: Request) -> _Placed:
    """Give the known sources, which keep their places and turn like the others."""
    locations = request.known.locations
    positions = forward.space.positions[locations]
    if request.refine:
        positions = known_places(forward, request)[0]
    use_weak = np.full(len(locations), request.settings.reduce_rank is False)
    known = _placed(forward, request, positions, locations, use_weak)
    sizes = np.linalg.norm(known.fields[:, 0], axis=1)
    heard = sizes > SILENT_LOCATION * forward.grid.median_gain
    if not (heard.all() and independent(known.fields[known.is_open])):
        raise ValueError(
            "The known dipoles include one that is silent, or two at the same place. A "
            "rotating source has all the orientations of its place: remove one."
        )
    return known


def solve_rotating(
    forward: PreparedForward, white: np.ndarray, request: Request, as_rms: bool
) -> tuple[Located, Sources, Confidence | None, list[str]]:
    """Give the search, the sources, and if refined their limits and warnings of those."""
    assert request.n_sources is not None
    _check_rank(forward, request.n_sources)
    known = _known(forward, request)
    held = known.fields[known.is_open]

    def run(weighted: WeightedData) -> Located:
        scanner = Scanner(forward.grid, weighted.columns, held, weighted.prior)
        ridge = make_criterion(weighted.columns, weighted.prior).ridge
        return Located(scanner, _search(forward, request, scanner, ridge))

    located = by_criterion(run, forward.grid, white, held, request, as_rms)
    end = located.outcome.end
    locations, positions = end.locations, end.positions
    if positions is None:
        locations = forward.searched[locations]
        positions = forward.space.positions[locations]
    placed = _placed(
        forward,
        request,
        np.r_[known.positions, positions],
        np.r_[known.locations, locations],
        np.r_[known.use_weak, end.use_weak],
    )
    sources, order = _sources(forward, request, placed, white, as_rms)
    if not request.refine:
        return located, sources, None, []
    confidence, lost = _confidence(forward, sources, white, as_rms)
    assert sources.given is not None
    astray = (sources.positions != sources.given[:, 0]).any(axis=1)
    leaving = np.r_[np.zeros(len(known.axes), bool), _leaving(forward, located)][order]
    warnings = dipole_warning(astray, KNOWN_OUTSIDE)
    warnings += dipole_warning(leaving & ~lost, LEAVING)
    if request.prior is None or request.hints is NO_HINTS:  # else the prior's own tells
        warnings += dipole_warning(lost, LOST)
    return located, sources, confidence, warnings


def whole_fields(
    rotation: Rotation, fields: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """Give each source's field at all samples as one row, from its open ``fields``."""
    courses = np.linalg.lstsq(fields.T, white, rcond=None)[0]
    mine = rotation.is_open.nonzero()[0] == np.arange(len(rotation.axes))[:, None]
    rows = np.array([(fields[own].T @ courses[own]).ravel() for own in mine])
    return rows + 1e-100  # a source without any moment still needs a direction


def _check_rank(forward: PreparedForward, n_sources: int) -> None:
    size = forward.grid.n_directions
    if size * n_sources >= forward.rank:
        raise ValueError(
            f"Each rotating source takes {size} dimensions, so {n_sources} would fit data "
            f"of rank {forward.rank} exactly from any place. Ask for fewer sources, or "
            "leave rotating=True out."
        )


def _descent(
    forward: PreparedForward, scanner: Scanner, ridge: float = 0.0, n_steps: int = 0
) -> Descent:
    between = forward.between
    return Descent(scanner, ridge, between.fields, between.region, n_steps)


def _search(
    forward: PreparedForward, request: Request, scanner: Scanner, ridge: float
) -> Outcome:
    settings = request.settings
    count = (request.n_sources or 0) - len(request.known.locations)
    if not count:
        return Outcome([empty_arrangement(scanner)])
    init = np.searchsorted(forward.searched, request.init.locations)

    def move(sources: Arrangement, use_weak: np.ndarray) -> tuple[Rotating, bool]:
        positions = sources.positions
        if positions is None:
            positions = forward.space.positions[forward.searched[sources.locations]]
        return _descent(forward, scanner, ridge, settings.max_iter)(positions, use_weak)

    def settle(sources: Arrangement, use_weak: np.ndarray) -> Rotating:
        if request.refine:
            return move(sources, use_weak)[0]
        return settle_on_grid(scanner, settings, sources, use_weak)

    def run(use_weak: bool) -> Outcome:
        found = search_rotating(scanner, count, settings, init, use_weak)
        if not request.refine:
            return found
        met = sorted([found.end, *found.alternatives], key=lambda each: each.misfit)
        starts = list({each.key: each for each in met}.values())
        ends = [move(s, s.use_weak) for s in starts[: 2 * MOST_ALTERNATIVES]]
        descent = _descent(forward, scanner, ridge, settings.max_iter)
        if suits_beam(forward, request) and not len(scanner.held):
            flags = np.full(count, use_weak)
            ends += (descent(at, flags) for at in _by_beam(forward, scanner, flags))
        ends.sort(key=lambda end: end[0].misfit)
        for _ in range(count if settings.search == "pairs" else 0):
            before = ends[0][0]
            ends += descent.relocations(
                before, forward.space.positions[forward.searched]
            )
            ends.sort(key=lambda end: end[0].misfit)
            if not ends[0][0].beats(before, _WORTH_A_ROUND):
                break
        (best, settled), *others = ends
        rivals: list[Arrangement] = [e for e, _ in others if np.isfinite(e.misfit)]
        converged = found.converged and settled
        return Outcome([*found.path, best], found.n_sweeps, converged, rivals)

    if settings.reduce_rank == "auto" and scanner.grid.has_weak:
        return keep_supported(scanner, run(False), run(True), settle)
    return run(settings.reduce_rank is False)


def _by_beam(
    forward: PreparedForward, scanner: Scanner, use_weak: np.ndarray
) -> np.ndarray:
    """Give starts off the grid: in the strongest component, no source turns."""
    between, nobody = forward.between, np.empty((0, 3))
    criterion = Criterion(np.linalg.svd(scanner.data, full_matrices=False)[2][:1])
    model = between.model(np.zeros_like(use_weak))
    beam = beam_search(
        criterion, model, between.coarse, nobody, nobody, bool(use_weak[0])
    )[0].take(slice(MOST_ALTERNATIVES + 1))
    return descend(criterion, model, beam.starts).positions


def _leaving(forward: PreparedForward, located: Located) -> np.ndarray:
    """Tell which of the sources found only the grid's edge holds back."""
    end, grid = located.outcome.end, forward.between.grid
    if end.positions is None:
        return np.zeros(0, bool)
    leaving = room_in(grid, end.positions)[0] < 0.1 * MM
    if leaving.any():
        plain = located.scanner.mixed(np.eye(len(located.scanner.data)))
        freed = _descent(forward, plain).after_free_step(end)
        leaving &= room_in(grid, freed)[0] < -FAR_OUTSIDE
    return leaving


def _sources(
    forward: PreparedForward,
    request: Request,
    placed: _Placed,
    white: np.ndarray,
    as_rms: bool,
) -> tuple[Sources, np.ndarray]:
    """Solve for the moments; give the sources, strongest first, and that order."""
    axes, fields, is_open = placed.axes, placed.fields, placed.is_open
    size = np.linalg.norm(fields[is_open], axis=1, keepdims=True)
    filters = np.zeros_like(fields)
    filters[is_open] = np.linalg.pinv((fields[is_open] / size).T) / size
    courses = filters @ white
    total = np.square(white).sum(axis=0)
    left = np.square(white - fields[is_open].T @ courses[is_open]).sum(axis=0)
    # What a source alone explains lies in the span of its filters.
    own = [
        np.square(np.linalg.qr(rows[used].T)[0].T @ white).sum()
        for rows, used in zip(filters, is_open, strict=True)
    ]
    if as_rms:  # the length's root mean square, along the axis that has most of it
        main = np.linalg.eigh(courses @ courses.swapaxes(1, 2))[1][..., -1:]
        power = np.square(courses).sum(axis=1, keepdims=True)
        courses = main * np.sqrt(power.mean(axis=2, keepdims=True))
        total, left = total.sum(keepdims=True), left.sum(keepdims=True)
    amplitudes, rows = np.linalg.norm(courses, axis=1), np.arange(len(axes))
    at_peak = courses[rows, :, amplitudes.argmax(axis=1)][:, None]
    at_peak[~at_peak.any(axis=(1, 2)), 0, 0] = 1
    at_peak /= np.linalg.norm(at_peak, axis=2, keepdims=True)
    orientations, topographies = (at_peak @ axes)[:, 0], (at_peak @ fields)[:, 0]
    is_known = rows < len(request.known.locations)
    where = np.stack([placed.positions, orientations], axis=1)
    order = np.argsort(-amplitudes.max(axis=1), kind="stable")
    whitener = forward.whitener
    sources = Sources(
        positions=placed.positions[order],
        orientations=orientations[order],
        amplitudes=amplitudes[order],
        locations=placed.locations[order],
        known=is_known[order],
        full_rank=placed.use_weak[order],
        fields=topographies[order] @ whitener.colorer.T,
        filters=(at_peak @ filters)[order, 0] @ whitener.matrix,
        gof=float(100 * (1 - left.sum() / total.sum())),
        gof_by_time=100 * (total - left) / np.where(total > 0, total, 1),
        given=np.r_[request.known.given, where[~is_known]][order],
        gof_gains=100 * np.array(own)[order] / total.sum(),
        gain_ratio=np.linalg.norm(topographies[order], axis=1)
        / forward.grid.median_gain,
        rotation=Rotation(
            axes[order],
            courses[order],
            fields[order] @ whitener.colorer.T,
            filters[order] @ whitener.matrix,
        ),
    )
    return sources, order


def _confidence(
    forward: PreparedForward, sources: Sources, white: np.ndarray, as_rms: bool
) -> tuple[Confidence, np.ndarray]:
    """Give the limits, and which sources noise could have made."""
    assert sources.rotation is not None
    between, is_open = forward.between, sources.rotation.is_open
    here = expand(between.fields, sources.positions, sources.full_rank)
    position_cov, of_courses = joint_covariance(here, sources.known, white)
    data = make_criterion(white).data
    lost = unsupported(here, data, len(forward.searched)) & ~sources.known
    position_cov[lost] += ANYWHERE**2 * np.eye(3)
    fitted = here.fields.T @ np.linalg.lstsq(here.fields.T, white, rcond=None)[0]
    khi2 = np.square(white - fitted).sum(axis=0)
    if as_rms:
        khi2, of_courses = khi2.mean(keepdims=True), of_courses.mean(0, keepdims=True)
    each = []
    for i, amplitude in enumerate(sources.amplitudes):
        axes, own = sources.rotation.axes[i, is_open[i]], here.owners == i
        moment_cov = axes.T @ of_courses[:, own][:, :, own] @ axes
        turned, count = sources.orientations_by_time(i), len(amplitude)
        # Each sample is a row of its own, at unit amplitude: a tilt is then a moment.
        conf = limits(
            np.tile(position_cov[i], (count, 1, 1)),
            moment_cov,
            np.sqrt((turned[:, None] @ moment_cov @ turned[..., None]).clip(0))[:, 0],
            turned,
            np.tile(sources.positions[i] - between.centre, (count, 1)),
            np.ones((count, 1)),
        )
        each.append({name: values[:, 0] for name, values in conf.items()})
    return Confidence(position_cov, each, khi2, len(white) - len(here.fields)), lost
