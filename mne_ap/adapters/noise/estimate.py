"""The covariance that is made of a recording's own noise."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from mne.utils import logger

from ...solver.inference import background
from ...support.messages import warn
from ..data import check_finite, check_samples, warn_of_dead, warn_of_units
from ..prepared import PreparedForward, prepare_forward
from ..sensors import wiring
from ..sensors.baseline import warn_of_rough_offsets
from ..sensors.channels import detached, sensor_positions
from .artefacts import far_fields
from .covariance import ESTIMATED, IN_TIME, MARGIN
from .samples import FEWEST_SAMPLES, Samples
from .subspace import cleaned_with_bads

#: Without a baseline, the noise's variance is taken for this share of the data's.
_ASSUMED_NOISE = 0.03
#: How much slow noise a baseline hides, as in ``background.as_later_noise``. Electrodes
#: drift, while most of MEG's dimensions hold white noise.
_HIDDEN = {"EEG": 2.3, "MEG": 1.0}
#: The factor by which a scan's noise may exceed that of a baseline, which misses bursts of
#: rhythms. To it is added ``_SHORT`` (s) divided by the baseline's length.
_BASELINE_MARGIN, _SHORT = {"EEG": 1.4, "MEG": 1.6}, 0.05
_OF_BRIDGE = 2.0  # mean variances; so noisy a difference has next to no weight
_MODEL = "a model of the brain's background"


def estimate(samples: Samples, info: mne.Info, fwd: mne.Forward) -> mne.Covariance:
    """Estimate the noise of MEG and EEG apart, as the whitener uses it."""
    ad_hoc = mne.make_ad_hoc_cov(info, verbose=False)
    every = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=[])
    names = [info["ch_names"][row] for row in every]
    with mne.use_log_level("warning"):
        channels = prepare_forward(info, fwd, ad_hoc, None, None).channels
    # Channels that are not used stay in, as bad ones, with a variance that harms nothing.
    matrix = np.diag(
        mne.make_ad_hoc_cov(_with_bads(info, []), verbose=False)
        .pick_channels(names, ordered=True, verbose=False)
        .data
    )
    n_samples = samples.noise[:, 0].size
    used, parts, bridged = [], {}, list[str]()
    for modality, rows in channels.modalities():
        forward = _measured_part(samples, info, fwd, [channels.names[i] for i in rows])
        pairs = (
            _bridges(samples, forward) if modality == "EEG" and n_samples > 1 else []
        )
        differences = wiring.differences(pairs, len(forward.channels.names))
        forward = replace(forward, whitener=forward.whitener.without(differences))
        bridged += wiring.named(pairs, forward.channels.names)
        if n_samples >= FEWEST_SAMPLES:
            parts[modality] = part = _from_samples(samples, info, forward, modality)
            white = part.covariance
        else:
            data = _whitened(samples.witnesses, info, forward, modality)
            white = background.typical_model(_brain(forward))
            white *= _ASSUMED_NOISE * np.mean(data * np.linalg.solve(white, data))
        place, colorer = forward.channels.rows_in(names), forward.whitener.colorer
        block = colorer @ white @ colorer.T
        # With no noise at all in their difference, a pair would pass for dead copies.
        block += _OF_BRIDGE * block.diagonal().mean() * differences @ differences.T
        matrix[np.ix_(place, place)] = block
        used += forward.channels.names

    cov = mne.Covariance(
        (matrix + matrix.T) / 2,
        names,
        [name for name in names if name not in used],
        detached(info)["projs"],
        max(n_samples - 1, 1),
        method=ESTIMATED + _account(samples, parts, bridged),
    )
    if parts:
        rows = np.concatenate([part.in_time for part in parts.values()], axis=1)
        if samples.is_baseline:
            cov[IN_TIME] = info["sfreq"], background.later_autocovariance(rows)
            margin = max(_BASELINE_MARGIN[modality] for modality in parts)
            cov[MARGIN] = margin + _SHORT * info["sfreq"] / n_samples
            # All that a file keeps of this, and from which ``margin_of`` then starts.
            cov["nfree"] = round(background.n_independent(rows))
        else:
            cov[IN_TIME] = info["sfreq"], background.autocorrelation(rows)
    return cov


@dataclass(frozen=True, eq=False)
class _Part:
    """The noise of one modality, in units of MNE's ad hoc levels."""

    covariance: np.ndarray
    #: That of the model.
    share: float
    #: The whitened samples that tell the noise's course in time.
    in_time: np.ndarray


def _from_samples(
    samples: Samples, info: mne.Info, forward: PreparedForward, modality: str
) -> _Part:
    whitener, brain = forward.whitener, _brain(forward)
    trials = later = _whitened(samples.noise, info, forward, modality)
    if samples.is_baseline:
        later = background.as_later_noise(trials, _HIDDEN[modality])
    if samples.uncorrected is not None:
        average = samples.uncorrected[forward.channels.rows_in(info["ch_names"])]
        warn_of_rough_offsets(whitener.matrix @ average, info["sfreq"], brain, modality)
    # Electrodes differ in their contact; MEG sensors of a type hardly do.
    types = np.unique(forward.channels.types, return_inverse=True)[1]
    groups = np.arange(len(types)) if modality == "EEG" else types
    far = whitener.matrix @ far_fields(info, forward.channels)
    sensors = whitener.matrix * whitener.noise_level
    white, share = background.shrunk_covariance(
        later, brain, sensors, types, groups, far
    )
    root = np.linalg.cholesky(white)
    trials = np.linalg.solve(root, trials)
    if samples.is_baseline:
        # The model leaves the noise uneven, and what counts is that along dipoles' fields.
        seen = np.linalg.solve(root, np.linalg.solve(root, brain).T)
        power, axes = np.linalg.eigh(seen)
        trials = (axes * np.sqrt(power.clip(0) / power.mean())).T @ trials
    return _Part(white, share, trials)


def _account(samples: Samples, parts: dict[str, _Part], bridged: list[str]) -> str:
    """Tell the user how the covariance was made, and give that for a methods section."""
    if not parts:
        warn(
            f"There are under {FEWEST_SAMPLES} samples to measure the noise in, so the "
            f"covariance is {_MODEL} alone. Dipoles and their limits are then less sure, "
            "and their number means little. Pass the epochs, or an average with a longer "
            "baseline that ends before the window begins."
        )
        return f"{_MODEL} alone, for want of a baseline"
    shares = (f"{100 * part.share:.0f} % for {name}" for name, part in parts.items())
    text = f"from {samples.description}, shrunk toward {_MODEL} by "
    text += " and ".join(shares)
    if bridged:
        text += f"; bridged electrodes count as one: {', '.join(bridged)}"
    logger.info(f"Noise covariance {text}")
    return text


def _brain(forward: PreparedForward) -> np.ndarray:
    return background.background(forward.typical_fields() @ forward.whitener.matrix.T)


def _whitened(
    data: np.ndarray, info: mne.Info, forward: PreparedForward, modality: str
) -> np.ndarray:
    """Give ``(..., n_channels, n)`` noise in units of MNE's ad hoc levels."""
    rows = forward.channels.rows_in(info["ch_names"])
    white = forward.whitener.matrix @ data[..., rows, :]
    if not white.any():
        raise ValueError(
            f"The {modality} data have no noise where it is to be measured. For a "
            "simulation without noise, use mne.make_ad_hoc_cov."
        )
    return white


def _with_bads(info: mne.Info, bads: list[str]) -> mne.Info:
    info = info.copy()
    info["bads"] = bads
    return info


def _measured_part(
    samples: Samples, info: mne.Info, fwd: mne.Forward, names: list[str]
) -> PreparedForward:
    """Prepare some channels, less those and the dimensions that the data have lost."""

    def prepare(kept: list[str]) -> tuple[PreparedForward, np.ndarray]:
        part = _with_bads(info, sorted(set(info["ch_names"]) - set(kept)))
        with mne.use_log_level("warning"):
            forward = prepare_forward(part, fwd, None, None, None)
        data = samples.witnesses[forward.channels.rows_in(info["ch_names"])]
        return forward, check_samples(
            data, forward.channels, forward.whitener, "The data"
        )

    forward, data = prepare(names)
    check_finite(
        samples.noise[:, forward.channels.rows_in(info["ch_names"])].sum(axis=0),
        names,
        "The data",
    )
    warn_of_dead(data, forward.channels, forward.whitener)
    if samples.noise[:, 0].size >= FEWEST_SAMPLES:
        noise = samples.noise[:, forward.channels.rows_in(info["ch_names"])]
        warn_of_units(noise.std(axis=(0, 2)), forward.channels.types)
    whitener = forward.whitener.narrowed_to(data, None)
    if (screening := whitener.screening) is not None and screening.ignored.any():
        forward, data = prepare(np.array(names)[~screening.ignored].tolist())
        whitener = forward.whitener.narrowed_to(data, None)
    gone = cleaned_with_bads(samples.witnesses, info, forward.channels)
    return replace(forward, whitener=whitener.without(gone))


def _bridges(samples: Samples, forward: PreparedForward) -> wiring.Pairs:
    """Check the electrodes against their noise; give the pairs that count as one."""
    channels = forward.channels
    rows = channels.rows_in(forward.info["ch_names"])
    cap = sensor_positions(forward.info, channels), channels.names

    def referenced(trials: np.ndarray) -> np.ndarray:
        return trials[:, rows] - trials[:, rows].mean(axis=1, keepdims=True)

    of_all = of_noise = background.levelled_product(referenced(samples.noise))
    if samples.is_baseline and len(samples.noise) == 1:
        # A lone baseline is too short. The response is smooth over the scalp too, but it
        # must not outweigh the noise, or all that it reaches would be alike.
        whole = referenced(samples.witnesses[None])
        whole -= np.median(whole, axis=2, keepdims=True)
        sizes = whole.std(axis=1, keepdims=True)
        sizes /= np.quantile(sizes, 0.25) or sizes.max()
        of_all = background.levelled_product(whole / (1 + sizes**2))
    wiring.warn_of_sockets(*of_all, *cap)
    return wiring.bridges(*of_noise, *cap)
