"""From a fit and its data to where each of its dipoles could be."""

from dataclasses import replace

import mne
import numpy as np

from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..adapters.space.midplane import Midplane, mirror_pairs
from ..result.parts import FitRecord, Posterior
from ..solver.inference.gibbs import N_CHAINS, Likelihood, sample
from ..solver.inference.prior import NOISE_MARGIN, WeightedData, fit_with_prior
from ..solver.inference.summaries import reach, widened
from ..solver.matching import match_positions
from ..solver.scan import Scanner
from ..solver.source_kind import PLAIN, Kind
from ..support.messages import about, warn, warn_in_passing
from .extent import refuse_patches
from .steps.means import moved_to_means
from .steps.warnings import cancel_warnings, dipole_warning, noise_warnings

_SHARE = 0.95
_DISAGREEING = 1.25  # Gelman and Rubin's R
_ON_PLANE = 1e-5  # m; rounding puts the midline's locations on either side
_UNLIKELY = 0.2  # the chance that a freed dipole stays within its mirrored radius
_UNPLACED = 0.05  # m; a larger radius spans most of a hemisphere
_SAME = 1e-3  # relative difference; a file's float32 leaves far less
_REMAKE = (
    "Make it with make_ap, from the info, forward and covariance that were fitted."
)


def add_posterior(
    fit: FitRecord,
    evoked: mne.Evoked,
    forward: PreparedForward,
    n_samples: int,
    rng: np.random.Generator,
    *,
    at_mean: bool,
    head_error: float,
) -> FitRecord:
    """Sample the dipoles that are not known, and sum the draws up."""
    forward, white = _check_inputs(fit, evoked, forward)
    fit = fit.without_cautions("posterior")
    free, grid = np.flatnonzero(~fit.sources.known), forward.space.positions
    maps = np.zeros((fit.n_dipoles, len(grid)))
    maps[np.arange(fit.n_dipoles), fit.sources.locations] = 1
    radius, r_hat = np.zeros(fit.n_dipoles), np.ones(fit.n_dipoles)
    if len(free):
        weighted, kind = _weighted(fit, forward, white), _kind(fit, forward)
        draws = forward.searched[_draw(fit, forward, weighted, kind, n_samples, rng)]
        _sort_by_dipole(draws, grid, fit)
        for i, drawn in zip(free.tolist(), np.moveaxis(draws, 2, 0), strict=True):
            maps[i] = np.bincount(drawn.ravel(), minlength=len(grid)) / drawn.size
            step = _grid_step(grid, fit.sources.locations[i])
            within = grid[drawn].var(axis=1).sum(axis=1).mean() + step**2 / 4 + 1e-12
            between = grid[drawn].mean(axis=1).var(axis=0, ddof=1).sum()
            r_hat[i] = np.sqrt(1 + between / within)
        if at_mean:
            fit, order = moved_to_means(fit, forward, white, weighted, maps, kind)
            fit = _judged_anew(fit, forward, white)
            maps, r_hat = maps[order], r_hat[order]
    sources = fit.sources
    for i in np.flatnonzero(~sources.known).tolist():
        if head_error:
            own = _own_side(fit, i, grid)
            maps[i, own] = widened(maps[i, own], grid[own], head_error)
        distances = np.linalg.norm(grid - sources.positions[i], axis=1)
        # The source itself lies anywhere in the cell round a location.
        cell = _grid_step(grid, sources.locations[i]) * np.sqrt(3) / 2
        radius[i] = np.hypot(reach(maps[i], distances, _SHARE), cell)
    warnings = []
    if len(free):
        warnings += noise_warnings(forward, sources, white, "The radius")
        warnings += dipole_warning(
            _against_mirror(fit, forward, weighted, radius),
            "fit better beyond their radius once they need not mirror each other, so the "
            "radius is too small. Compare with a fit without symmetric=True.",
        )
    for message in warnings + dipole_warning(
        r_hat > _DISAGREEING,
        "are placed differently by the posterior's chains, so radius and maps are rough. "
        "Raise n_samples, or fit fewer sources.",
    ):
        warn(message)
    if (
        fit.by_localize
    ):  # it prints regions, as the fit of localize that it comes from did
        warn_if_unplaced(radius)
    return replace(
        fit.with_maps(),
        posterior=Posterior(
            radius,
            maps.astype(np.float32),
            r_hat,
            head_error,
            at_mean,
            bool(_mirror(fit)),
        ),
    )


def warn_if_unplaced(radius: np.ndarray) -> None:
    """Warn of dipoles whose printed region says nothing."""
    for message in dipole_warning(
        radius > _UNPLACED,
        f"could be over {1000 * _UNPLACED:.0f} mm from where they are shown, so the data "
        "do not place them. Report their radius, not their region. More trials or "
        "sensors help, and so may symmetric=True or fewer sources.",
    ):
        warn(message, "posterior")


def _judged_anew(
    moved: FitRecord, forward: PreparedForward, white: np.ndarray
) -> FitRecord:
    """Replace the warnings about dipoles that now have other places and numbers."""
    found = cancel_warnings(moved.sources, forward.whitener.matrix, white)
    for message in found:
        if message not in moved.warnings:
            warn_in_passing(message)
    return moved.without_cautions("dipoles").with_cautions(about("dipoles", found))


def _check_inputs(
    fit: FitRecord, evoked: mne.Evoked, forward: PreparedForward
) -> tuple[PreparedForward, np.ndarray]:
    """Give the forward as the fit used it, and the whitened data."""
    fitted, grid = fit.recording, forward.space.positions
    refuse_patches(fit, "sample_posterior")
    if fitted.data is None or fitted.component is not None:
        raise ValueError(
            "A fit to a covariance, cross-spectrum or ICA component has no samples to "
            "judge the noise by. Sample the posterior of a fit to an average."
        )
    same_grid = grid.shape == fit.space.positions.shape and np.allclose(
        grid, fit.space.positions, atol=1e-6
    )
    if not same_grid or forward.channels.names != fitted.channels.names:
        raise ValueError(
            f"The operator has other locations or channels than the fit. {_REMAKE}"
        )
    rows = forward.rows_for(evoked.info)
    data = read_evoked(evoked, rows, forward.channels, forward.whitener)
    forward = forward.narrowed_to(evoked.data[rows], fit.n_dipoles)
    if not fitted.holds(data, forward.whitener.matrix):
        raise ValueError(
            "evoked is not what the dipoles were fitted to. Pass the same average, "
            "cropped to the same window."
        )
    if not _has_gain_of(fit, forward):
        raise ValueError(
            "The operator has another forward than the fit: another head position, "
            f"conductor or orientation. {_REMAKE}"
        )
    white, amplitudes = forward.whitener.matrix @ data, fit.sources.open_amplitudes
    fields = fit.sources.open_fields() @ forward.whitener.matrix.T
    change = np.linalg.lstsq(fields.T, white, rcond=None)[0] - amplitudes
    if np.linalg.norm(change) > _SAME * np.linalg.norm(amplitudes):
        warn(
            "The operator has another covariance or rank than the fit, so the posterior "
            f"is not that of these dipoles. {_REMAKE}"
        )
    return forward, white


def _has_gain_of(fit: FitRecord, forward: PreparedForward) -> bool:
    made, sources = fit.log.provenance, fit.sources
    if made is not None and made.gain_levels is not None:
        return np.allclose(forward.gain_levels, made.gain_levels, rtol=_SAME, atol=0)
    if fit.confidence is not None:  # an old fit, off the grid: nothing to compare
        return True
    moments = np.einsum(
        "qax,qx->qa", forward.axes[sources.locations], sources.orientations
    )
    own = np.einsum("qa,qam->qm", moments, forward.white_gain(sources.locations))
    change = own - sources.fields @ forward.whitener.matrix.T
    return bool(np.linalg.norm(change) <= _SAME * np.linalg.norm(own))


def _weighted(
    fit: FitRecord, forward: PreparedForward, white: np.ndarray
) -> WeightedData:
    """Weight the data as the fit's prior does, or as "auto" would."""
    sources, whiten = fit.sources, forward.whitener.matrix
    fields = sources.open_fields() @ whiten.T
    hints = forward.whitener.hints(fit.recording.info["sfreq"], fit.recording.nave)
    held = sources.open_fields(sources.known) @ whiten.T
    return fit_with_prior(
        lambda _: (None, fields), forward.grid, white, held, fit.log.prior, hints=hints
    )[1]


def _kind(fit: FitRecord, forward: PreparedForward) -> Kind:
    pairs, searched = None, forward.space.positions[forward.searched]
    if (plane := _mirror(fit)) is not None:
        pairs = mirror_pairs(plane, searched, forward.grid.visible[0])
    return Kind(fit.sources.rotation is not None, pairs)


def _draw(
    fit: FitRecord,
    forward: PreparedForward,
    weighted: WeightedData,
    kind: Kind,
    n_samples: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Start chains at the answer, at its alternatives, and anywhere."""
    sources, grid = fit.sources, forward.grid
    searched = forward.space.positions[forward.searched]
    met = [sources.positions] * 2 + [other.pos for other in fit.log.alternatives[:4]]
    met = [pos[~sources.known] for pos in met]
    if (plane := _mirror(fit)) is None or kind.pairs is None:
        pairs, offered = None, np.flatnonzero(grid.visible[0])
        places = searched[offered]
    else:  # the left dipole stands for its pair
        pairs = kind.pairs.locations
        offered, places = np.arange(len(pairs)), searched[pairs[:, 0]]
        met = [pos[plane.distance(pos).argsort()[: len(pos) // 2]] for pos in met]
    starts = [offered[match_positions(pos, places)[0]] for pos in met]
    if weighted.prior is None:  # without noise, there is no doubt
        answer = starts[0] if pairs is None else pairs[starts[0]].ravel()
        return np.tile(answer, (N_CHAINS, 1, 1))
    while len(starts) < N_CHAINS:
        starts.append(rng.choice(offered, len(starts[0]), replace=False))
    likelihood = _likelihood(fit, forward, weighted, kind)
    return sample(likelihood, np.array(starts), -(-n_samples // N_CHAINS), rng)


def _likelihood(
    fit: FitRecord,
    forward: PreparedForward,
    weighted: WeightedData,
    kind: Kind = PLAIN,
) -> Likelihood:
    held = fit.sources.open_fields(fit.sources.known) @ forward.whitener.matrix.T
    scanner = Scanner(forward.grid, weighted.columns, held, weighted.prior, kind)
    return Likelihood(scanner, scanner.noise / NOISE_MARGIN / weighted.n_samples)


def _against_mirror(
    fit: FitRecord, forward: PreparedForward, weighted: WeightedData, radius: np.ndarray
) -> np.ndarray:
    """Mark the mirrored dipoles that, set free, settle clearly outside their radius."""
    sources, against = fit.sources, np.zeros(fit.n_dipoles, bool)
    if _mirror(fit) is None or weighted.prior is None:
        return against
    free, visible = (
        np.flatnonzero(~sources.known),
        np.flatnonzero(forward.grid.visible[0]),
    )
    places = forward.space.positions[forward.searched]
    state = visible[match_positions(sources.positions[free], places[visible])[0]]
    likelihood = _likelihood(fit, forward, weighted)
    for column, i in enumerate(free):
        (chances,) = likelihood.conditionals(state[None], column)
        inside = np.linalg.norm(places - sources.positions[i], axis=1) <= radius[i]
        others = np.delete(state, column)[None]
        # A dipole that the data do not need only flees to where it does least harm.
        is_needed = likelihood.of(np.c_[others, chances.argmax()]) > likelihood.of(
            others
        )
        against[i] = chances[inside].sum() < _UNLIKELY and is_needed[0]
    return against


def _mirror(fit: FitRecord) -> Midplane | None:
    return None if fit.sources.partners is None else fit.space.midplane


def _is_left(fit: FitRecord, dipole: int) -> bool:
    """Tell this of exactly one dipole of a mirrored pair, even where the two meet."""
    plane, partners = fit.space.midplane, fit.sources.partners
    assert plane is not None and partners is not None
    own, other = plane.distance(fit.sources.positions[[dipole, partners[dipole]]])
    return bool((own, dipole) < (other, partners[dipole]))


def _own_side(fit: FitRecord, dipole: int, points: np.ndarray) -> np.ndarray:
    """Mark the points where a dipole can be: all, unless it is one of a mirrored pair."""
    if (plane := _mirror(fit)) is None:
        return np.ones(len(points), bool)
    return plane.distance(points) * (-1 if _is_left(fit, dipole) else 1) > _ON_PLANE


def _sort_by_dipole(draws: np.ndarray, grid: np.ndarray, fit: FitRecord) -> None:
    """Put each draw's locations in the order of the free dipoles nearest to them."""
    sources, free = fit.sources, np.flatnonzero(~fit.sources.known)
    groups = free[:, None]
    if sources.partners is not None:  # pair by pair, the left one first as in the draws
        left = np.array([i for i in free.tolist() if _is_left(fit, i)])
        groups = np.column_stack([left, sources.partners[left]])
    distinct, where = np.unique(
        draws.reshape(-1, len(free)), axis=0, return_inverse=True
    )
    positions, columns = sources.positions[groups[:, 0]], groups.ravel().argsort()
    ordered = [
        drawn[match_positions(positions, grid[drawn[:, 0]])[0]].ravel()[columns]
        for drawn in distinct.reshape(-1, *groups.shape)
    ]
    draws[:] = np.array(ordered)[where.ravel()].reshape(draws.shape)


def _grid_step(grid: np.ndarray, location: int) -> float:
    """Give the typical distance from a location to its nearest neighbours."""
    distances = np.sort(np.linalg.norm(grid - grid[location], axis=1))[1:4]
    return float(distances.mean()) if len(distances) else 0.0
