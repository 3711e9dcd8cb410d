"""From a fit and its data to where each of its dipoles could be."""

from dataclasses import replace

import mne
import numpy as np

from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..result.parts import FitRecord, Posterior
from ..solver.inference.prior import WeightedData, fit_with_prior
from ..solver.inference.summaries import reach, widened
from ..support.messages import warn
from .extent import refuse_patches
from .model_error import with_model_error
from .sampling import Sampler
from .steps.means import moved_to_means
from .steps.warnings import dipole_warning, noise_warnings

_SHARE = 0.95
_DISAGREEING = 1.25  # Gelman and Rubin's R
_ON_PLANE = 1e-5  # m; rounding puts the midline's locations on either side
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
    grid, is_sampled = forward.space.positions, not fit.sources.known.all()
    # Each dipole's chances if the kind of answer is right, and those that other kinds add.
    maps, of_others = np.zeros((2, fit.n_dipoles, len(grid)))
    maps[np.arange(fit.n_dipoles), fit.sources.locations] = 1
    r_hat = np.ones(fit.n_dipoles)
    if is_sampled:
        weighted = _weighted(fit, forward, white)
        sampler = Sampler(fit, forward, weighted, n_samples, rng)
        for i, drawn in sampler.own_draws().items():
            maps[i] = np.bincount(drawn.ravel(), minlength=len(grid)) / drawn.size
            step = _grid_step(grid, fit.sources.locations[i])
            within = grid[drawn].var(axis=1).sum(axis=1).mean() + step**2 / 4 + 1e-12
            between = grid[drawn].mean(axis=1).var(axis=0, ddof=1).sum()
            r_hat[i] = np.sqrt(1 + between / within)
        if at_mean:
            moved, order = moved_to_means(fit, forward, white, weighted, maps)
            at_mean = moved is not fit  # they stay where they are if two would meet
            fit = moved
            maps, r_hat = maps[order], r_hat[order]
        of_others = sampler.other_kinds(fit.sources.positions)
    sources, radius = fit.sources, with_radii(fit, forward, maps, of_others, head_error)
    warnings = []
    if is_sampled:
        warnings += noise_warnings(forward, sources, white, "The radius")
    if is_sampled and fit.has_pairs and fit.log.hypotheses is None:
        warnings += dipole_warning(
            sampler.against_mirror(sources, radius),
            "fit better beyond their radius once they need not mirror each other, so the "
            'radius is too small. Compare with symmetric="auto".',
        )
    for message in warnings + dipole_warning(
        r_hat > _DISAGREEING,
        "are placed differently by the posterior's chains, so radius and maps are rough. "
        "Fit fewer sources, or draw more samples with sample_posterior.",
    ):
        warn(message)
    if fit.by_localize:  # it prints regions, as the fit that it comes from did
        warn_if_unplaced(radius)
    return replace(
        fit.with_maps(),
        posterior=Posterior(
            radius,
            maps.astype(np.float32),
            r_hat,
            head_error,
            at_mean,
            fit.has_pairs,
        ),
    )


def with_radii(
    fit: FitRecord,
    forward: PreparedForward,
    maps: np.ndarray,
    of_others: np.ndarray,
    head_error: float,
) -> np.ndarray:
    """Add other kinds of answer and the head's error to ``maps``, and give their radii."""
    sources, grid = fit.sources, forward.space.positions
    radius, allowed = (
        np.full(len(maps), np.nan),
        np.full(len(grid), not forward.is_masked),
    )
    allowed[forward.searched] = True
    for i, kept in enumerate(sources.kept):
        if sources.known[i] and kept.radius:  # a model keeps the radius, not the map
            radius[i], maps[i] = kept.radius, widened(maps[i], grid, kept.radius / 2)
    for i in np.flatnonzero(~sources.known).tolist():
        doubt = of_others[i].sum()
        if head_error:
            own = allowed & _own_side(fit, i, grid)
            maps[i, own] = widened(maps[i, own], grid[own], head_error)
            if doubt:
                spread = widened(of_others[i, allowed], grid[allowed], head_error)
                of_others[i, allowed] = doubt * spread
        maps[i] = (1 - doubt) * maps[i] + of_others[i]
        distances = np.linalg.norm(grid - sources.positions[i], axis=1)
        # The source itself lies anywhere in the cell round a location.
        cell = _grid_step(grid, sources.locations[i]) * np.sqrt(3) / 2
        radius[i] = np.hypot(reach(maps[i], distances, _SHARE), cell)
    return radius


def warn_if_unplaced(radius: np.ndarray) -> None:
    """Warn of dipoles whose printed region says nothing."""
    for message in dipole_warning(
        radius > _UNPLACED,
        f"could be over {1000 * _UNPLACED:.0f} mm from where they are shown, so the data "
        "do not place them. Report their radius, not their region. More trials or "
        "sensors help, and so may fewer sources.",
    ):
        warn(message, "posterior")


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
    rows, made = forward.rows_for(evoked.info), fit.log.provenance
    if made and made.model_error and forward.whitener.model_error is None:
        forward = with_model_error(forward, evoked, made.model_error)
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


def _own_side(fit: FitRecord, dipole: int, points: np.ndarray) -> np.ndarray:
    """Mark the points where a dipole can be: all, unless it is one of a mirrored pair."""
    plane, partners = fit.space.midplane, fit.sources.partners
    if plane is None or partners is None or partners[dipole] < 0:
        return np.ones(len(points), bool)
    own, other = plane.distance(fit.sources.positions[[dipole, partners[dipole]]])
    is_left = (own, dipole) < (other, partners[dipole])
    return plane.distance(points) * (-1 if is_left else 1) > _ON_PLANE


def _grid_step(grid: np.ndarray, location: int) -> float:
    """Give the typical distance from a location to its nearest neighbours."""
    distances = np.sort(np.linalg.norm(grid - grid[location], axis=1))[1:4]
    return float(distances.mean()) if len(distances) else 0.0
