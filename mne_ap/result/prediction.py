"""A recording, split into the dipoles' field and the rest."""

import hashlib
import pickle

import mne
import numpy as np
from mne.utils import logger

from ..adapters.arguments import check_type
from ..adapters.data import check_finite
from ..adapters.sensors.channels import describe_channels
from ..support.messages import listed
from .parts import Sources
from .recording import Recording
from .time_courses import fitted_rows


def fitted_part(
    sources: Sources,
    recording: Recording,
    part: str,
    given: dict[str, tuple[mne.Evoked, bytes]],
) -> mne.Evoked:
    """Give the "explained" or the "residual" part of the data that were fitted.

    ``given`` keeps the objects handed out, each until its holder changes it.
    """
    if recording.data is None:
        raise AttributeError(
            f"A fit to a covariance or cross-spectrum has no {part} data. For time "
            "courses, pass a recording to get_sources."
        )
    if part not in given or _fingerprint(given[part][0]) != given[part][1]:
        field = sources.modelled
        data = field if part == "explained" else recording.data - field
        evoked = recording.as_evoked(data, recording.comment)
        given[part] = evoked, _fingerprint(evoked)
    return given[part][0]


def explained_variance(sources: Sources, recording: Recording) -> dict[str, float]:
    """Give the percent of each sensor type's sum of squares that the dipoles explain."""
    if (data := recording.data) is None or recording.component is not None:
        return {}
    types, shares = recording.channels.types, {}
    total, left = (np.square(x).sum(axis=1) for x in (data, data - sources.modelled))
    for kind in sorted(set(types[total > 0].tolist())):
        part = types == kind
        shares[kind] = float(100 * (1 - left[part].sum() / total[part].sum()))
    return shares


def _fingerprint(evoked: mne.Evoked) -> bytes:
    info = {key: value for key, value in evoked.info.items() if key != "temp"}
    about = evoked.times, evoked.nave, evoked.comment, evoked.baseline, info
    return hashlib.sha256(pickle.dumps((evoked.data, about))).digest()


def split_evoked(
    sources: Sources, recording: Recording, evoked: mne.Evoked
) -> tuple[mne.Evoked, mne.Evoked]:
    """Give the two parts of any average, each with all its channels."""
    check_type(evoked, "evoked", mne.Evoked)
    rows, names = fitted_rows(recording, evoked), recording.channels.names
    check_finite(evoked.data[rows], names, "The data")
    rest = _projected(evoked)
    data = rest.data[rows]
    # The fields are against the average electrode; this restores the data's reference.
    removed = describe_channels(evoked.info, names).removed
    reference = removed.T @ (removed @ data)
    field = sources.open_fields().T @ (sources.open_filters @ data) + reference

    sensors = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False)
    if unmodelled := [evoked.ch_names[row] for row in np.setdiff1d(sensors, rows)]:
        logger.info(f"Marking as bad what the fit did not use: {listed(unmodelled)}")
        rest.info["bads"] = [*rest.info["bads"], *unmodelled]
    predicted = rest.copy()
    predicted.data[:] = 0
    predicted.data[rows], rest.data[rows] = field, data - field
    return predicted, rest


def _projected(evoked: mne.Evoked) -> mne.Evoked:
    """Apply the projectors to a copy, without spreading a bad channel's NaN."""
    copy, broken = evoked.copy(), ~np.isfinite(evoked.data)
    copy.data[broken] = 0
    copy.apply_proj(verbose="error")
    copy.data[broken] = evoked.data[broken]
    return copy
