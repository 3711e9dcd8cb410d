"""Whether a response still has its channels' offsets, which dipoles would fit."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ...support.messages import warn

#: Over less time (s) or fewer samples, slow activity looks like an offset.
_SHORTEST, _FEWEST_SAMPLES = 0.03, 6
#: An offset counts from this many times the baseline's own variation, which high-passed
#: data stay below, if it also has this share of the response's peak.
_OVER_NOISE, _OF_PEAK = 3.0, 0.25
_MOST_EPOCHS = 20  # that are read for the check
#: Without a baseline, an offset is what stays the same for so long (s), and has this much
#: power in the lead field's weak axes against its strong ones. A source has under 0.05.
_LASTING, _ROUGH = 0.1, 0.25


def has_baseline(before: np.ndarray, sfreq: float) -> bool:
    """Tell whether a mask of the samples leaves enough to show an offset, and some more."""
    return bool(max(_FEWEST_SAMPLES, _SHORTEST * sfreq) <= before.sum() < len(before))


def needs_baseline(inst: Any, end: float) -> bool:
    """Tell whether none is on record, though the samples before some time could be one."""
    return inst.baseline is None and has_baseline(inst.times < end, inst.info["sfreq"])


def less_baseline(inst: Any, end: float) -> Any:
    """Subtract such a baseline from a copy."""
    if not needs_baseline(inst, end):
        return inst
    with mne.use_log_level("warning"):
        inst = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
        return inst.apply_baseline((None, end))


def warn_of_offsets(inst: mne.Evoked | mne.BaseEpochs, names: Sequence[str]) -> None:
    """Look at the samples before time zero, or those of a baseline that was applied."""
    times, (start, end) = inst.times, inst.baseline or (-np.inf, -1e-9)
    before = (times >= start) & (times <= end)
    if inst.baseline is not None:
        half_step = 0.5 / inst.info["sfreq"]
        if start < times[0] - half_step or end > times[-1] + half_step:
            return
    if not has_baseline(before, inst.info["sfreq"]):
        return
    if isinstance(inst, mne.Evoked):
        data = inst.get_data(list(names))[None]
    else:
        data = inst[:_MOST_EPOCHS].get_data(list(names), verbose="error")
    types = np.array(inst.get_channel_types(list(names)))
    for kind in sorted(set(types.tolist()) if len(data) else []):
        part = data[:, types == kind]
        if kind == "eeg":
            part = part - part.mean(axis=1, keepdims=True)
        offsets = part[..., before].mean(axis=2, keepdims=True)
        offset = np.sqrt(np.square(offsets).mean())
        power = np.square(part - offsets).mean(axis=(0, 1))
        noise, peak = np.sqrt([power[before].mean(), power.max()])
        if offset > max(_OVER_NOISE * noise, _OF_PEAK * peak) > 1e-6 * offset:
            warn(
                f"The {kind} data have offsets in their baseline, {offset / peak:.2g} "
                "times the response's peak, and dipoles would be fitted to those. "
                "Subtract it before cropping: apply_baseline((None, 0)), or --baseline "
                "none 0 on the command line."
            )
            return


def warn_of_rough_offsets(
    average: np.ndarray, sfreq: float, brain: np.ndarray, modality: str
) -> None:
    """Look at an average without a baseline; ``brain`` is the covariance of any sources."""
    weak, strong = np.array_split(np.linalg.eigh(brain)[1].T @ average, 2)
    offset, of_strong = (np.square(rows.mean(axis=1)).mean() for rows in (weak, strong))
    if average.shape[1] >= _LASTING * sfreq and offset > max(
        _OVER_NOISE**2 * weak.var(axis=1).mean(), _ROUGH * of_strong
    ):
        warn(
            f"The {modality} channels have offsets that no source in the brain could make, "
            "and no baseline to measure them in, so dipoles may be far off. Subtract the "
            "baseline before cropping: apply_baseline((None, 0))."
        )
