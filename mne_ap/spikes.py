"""From marked spikes to what is worth fitting: their alignment and rising flank."""

import mne
import numpy as np
from mne.utils import logger, verbose

from .adapters.arguments import check_type
from .adapters.containers import event_sfreq, like
from .adapters.data import check_finite, cropped, good_epochs
from .adapters.sensors.channels import good_names
from .adapters.sensors.names import is_auxiliary
from .solver.alignment import best_shifts
from .support.argument_types import Response
from .support.docstrings import fill_doc
from .support.messages import warn
from .support.numbers import check_number

_FOOT = 0.5  # of the peak's height, at which the flank begins


def _brain_data(inst: Response) -> np.ndarray:
    """Give ``(n_trials, n_channels, n_times)`` data, with all types of sensor alike."""
    names = [name for name in good_names(inst.info) if not is_auxiliary(name)]
    if not names:
        raise ValueError("The data have no good MEG or EEG channel. Check their types.")
    data = inst.get_data(names).reshape(-1, len(names), len(inst.times))
    check_finite(data.sum(axis=0), names, "The data")
    data = data - np.median(data, axis=2, keepdims=True)
    types = np.array(inst.get_channel_types(names))
    for kind in set(types.tolist()):
        part = data[:, types == kind]
        part -= part.mean(axis=1, keepdims=True) * (kind == "eeg")
        data[:, types == kind] = part / (part.std() or 1.0)
    return data


@verbose
@fill_doc
def align_spikes(
    epochs: mne.BaseEpochs,
    tmin: float = -0.04,
    tmax: float = 0.04,
    *,
    max_shift: float = 0.02,
    verbose: bool | str | None = None,
) -> mne.Epochs:
    """Shift each trial to match the mean of the others, since marks are a few ms off.

    Only spikes of one shape and place should be averaged. A trial is shifted as far as
    its data support, so those in which the spike hardly shows stay about where they are.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    epochs : mne.Epochs
        One trial for each mark.
    tmin, tmax : float
        The span that holds the spike (s).
    max_shift : float
        How far a mark may be off (s).
    {verbose}

    Returns
    -------
    aligned : mne.Epochs
        New epochs, shorter by ``max_shift`` at each end. Their ``events`` are the corrected
        marks, which on average stay where they were.

    Examples
    --------
    >>> import mne, mne_ap, numpy as np
    >>> spikes = np.exp(-np.square((np.arange(200) - np.c_[[97, 100, 103]]) / 4))
    >>> info = mne.create_info(["a", "b"], 500.0, "eeg")
    >>> epochs = mne.EpochsArray(spikes[:, None] * [[1], [-1]], info, tmin=-0.2)
    >>> (mne_ap.align_spikes(epochs).events - epochs.events)[:, 0].tolist()
    [-3, 0, 3]
    """
    check_type(epochs, "epochs", mne.BaseEpochs)
    epochs, sfreq, times = good_epochs(epochs), epochs.info["sfreq"], epochs.times
    most = max(1, round(check_number(max_shift, "max_shift") * sfreq))
    (span,) = np.nonzero((times >= tmin) & (times <= tmax))
    if len(span) < 3 or span[0] < most or span[-1] + most >= len(times):
        raise ValueError(
            f"Aligning needs three or more samples from {tmin} to {tmax} s, and "
            f"{max_shift} s on each side. Cut longer epochs than {times[0]:.4g} to "
            f"{times[-1]:.4g} s."
        )
    shifts = best_shifts(_brain_data(epochs), span, most)
    logger.info(
        f"Shifted the trials by {1000 * shifts.std() / sfreq:.1f} ms (deviation)"
    )
    if (count := (np.abs(shifts) == most).sum()) > len(shifts) / 5 and most > 2:
        warn(
            f"Of {len(shifts)} trials, {count} match best at the largest shift allowed. "
            "Their marks are further off, or they show another spike or none: look at them."
        )
    data = epochs.get_data(verbose=False)
    for trial, shift in zip(data, shifts, strict=True):
        trial[:] = np.roll(trial, -shift, axis=1)
    aligned = like(epochs, data, epochs.info.copy())
    # Events count the continuous recording's samples, also in decimated epochs.
    aligned.events[:, 0] += np.round(shifts * event_sfreq(epochs) / sfreq).astype(int)
    return aligned.crop(times[most], times[-1 - most], verbose="error")


@fill_doc
def find_rising_flank(
    inst: Response, tmin: float = -0.04, tmax: float = 0.04
) -> tuple[float, float]:
    """Give the window from half a spike's height to its peak, before it has spread.

    The height is the root mean square of the average over the sensors.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        The spikes, or their average; not cropped.
    tmin, tmax : float
        The span that holds the peak (s).

    Returns
    -------
    tmin, tmax : float
        The window to give to :func:`localize`.

    Examples
    --------
    >>> import mne, mne_ap, numpy as np
    >>> spike = (1 - np.abs(np.arange(-200, 200)) / 21).clip(0)
    >>> info = mne.create_info(["a", "b"], 1000.0, "eeg")
    >>> mne_ap.find_rising_flank(mne.EvokedArray(spike * [[1], [-1]], info, -0.2))
    (-0.01, 0.0)
    """
    check_type(inst, "inst", mne.Evoked, mne.BaseEpochs)
    evoked = inst if isinstance(inst, mne.Evoked) else inst.average()
    heights, times = np.linalg.norm(_brain_data(evoked)[0], axis=0), evoked.times
    first, last = np.searchsorted(
        times, cropped(evoked, tmin, tmax).times[[0, -1]] - 1e-9
    )
    start = peak = first + int(heights[first : last + 1].argmax())
    if heights[peak] < heights[max(peak - 1, 0) : peak + 2].max() or not heights[peak]:
        raise ValueError(
            f"The average has no peak between {tmin} and {tmax} s. Give the span that "
            "holds the spike."
        )
    while start and _FOOT * heights[peak] <= heights[start - 1] <= heights[start]:
        start -= 1
    return float(times[start]), float(times[peak])
