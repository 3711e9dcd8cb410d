"""The components of an ICA, as maps in sensor units."""

from typing import Any

import mne
import numpy as np
from mne.preprocessing import ICA

from ..support.messages import warn
from ..support.numbers import is_integer
from .arguments import check_type
from .data import check_finite, warn_of_dead
from .noise.subspace import product_rank
from .pieces import Pieces
from .prepared import PreparedForward
from .sensors.projectors import projected_out, within
from .sensors.unmeasured import flat_channels

_NULL = 1e-12  # of a pre-whitener's largest singular value; rounding leaves about 1e-16
_ZERO = 1e-7  # of a type's weights; less is what rounding leaves of an empty channel
#: EEGLAB's reader keeps no count. An ICA needs at least this many samples a channel.
_SAMPLES_A_CHANNEL = 20


def check_ica(ica: Any) -> None:
    """Refuse what is no ICA, or has no components yet."""
    check_type(ica, "ica", ICA)
    if ica.current_fit == "unfitted":
        raise ValueError("The ICA has no components yet. Call ica.fit(raw) first.")
    if ica.info is None:
        raise ValueError(
            "The ICA's file has no measurement info. Set ica.info to that of its "
            "channels: raw.copy().pick(ica.ch_names).info."
        )


def pick_components(ica: ICA, picks: Any) -> list[int]:
    """Give the indices that ``picks`` stands for, in its order."""
    count = int(ica.n_components_)
    if picks is None or isinstance(picks, slice):
        found = list(range(count))[picks or slice(None)]
    else:
        found = [picks] if np.ndim(picks) == 0 else list(picks)
    if not found or not all(is_integer(i) and 0 <= i < count for i in found):
        raise ValueError(
            f"picks must be one or more indices of components, from 0 to {count - 1}; "
            f"got {picks!r}."
        )
    return [int(i) for i in found]


def component_pieces(
    ica: ICA, picks: list[int], forward: PreparedForward, n_sources: int | None
) -> tuple[Pieces, PreparedForward]:
    """Give one map a piece, and the forward cut to what the ICA's data spanned."""
    rows = _rows_for(ica, forward)
    maps = _in_sensor_units(ica, ica.get_components())[rows]
    check_finite(maps, forward.channels.names, "The ICA's maps")
    spanned, n_samples = _data_factor(ica, maps, rows)
    # Only an exact zero is taken for the EEG reference.
    empty = flat_channels(np.abs(spanned).max(axis=1), forward.channels.types, _ZERO)
    spanned = np.where(empty[:, None], 0.0, spanned)
    warn_of_dead(spanned, forward.channels, forward.whitener)
    forward = forward.narrowed_to(spanned, n_sources, n_samples)
    if ica.current_fit == "eeglab" and n_samples is not None:
        _warn_if_dependent(spanned, forward)
    pieces = Pieces(
        len(picks),
        1,
        1,
        read=lambda i: maps[:, [picks[i]]],
        times=lambda i: np.zeros(1),
        comment=lambda i: f"ICA{picks[i]:03d}",
        describe=lambda i: f"The weights of component {picks[i]}",
    )
    return pieces, forward


def _data_factor(
    ica: ICA, maps: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, int | None]:
    """Give columns in the data's span; if they fill it, the samples behind them too."""
    # A source's field does not end where the principal components were cut off.
    if len(ica.pca_components_) < len(ica.ch_names):
        return maps, None
    if ica.current_fit == "eeglab":
        # Its "principal components" are those of the unmixing matrix, so the largest
        # are the very directions that the data lack.
        return maps, _SAMPLES_A_CHANNEL * len(ica.ch_names)
    sizes = np.sqrt(ica.pca_explained_variance_.clip(0))
    factor = _in_sensor_units(ica, ica.pca_components_.T * sizes)[rows]
    return factor, getattr(ica, "n_samples_", None)


def _warn_if_dependent(maps: np.ndarray, forward: PreparedForward) -> None:
    """Warn of electrodes made from others, unless they were found and get no weight."""
    kept = forward.channels.types == "eeg"
    if forward.whitener.screening is not None:
        kept &= ~forward.whitener.screening.ignored
    if not kept.any():
        return
    sizes = np.linalg.svd(maps[kept] - maps[kept].mean(axis=0), compute_uv=False)
    if (n_lost := kept.sum() - 1 - product_rank(sizes**2)) > 0:
        warn(
            f"The ICA's data lacked {n_lost} dimension(s) beside the reference, as after "
            "interpolating channels. EEGLAB's file does not say which, and dipoles can be "
            "2 cm off. List them in ica.info['bads'], and make the operator again."
        )


def _rows_for(ica: ICA, forward: PreparedForward) -> np.ndarray:
    try:
        rows = forward.rows_for(ica.info)
    except ValueError as error:
        raise ValueError(f"{error} For an ICA, that is ica.info.") from None
    if ica.info["ch_names"] != ica.ch_names:
        raise ValueError(
            "ica.info has other channels than the ICA, or another order. Set it to "
            "raw.copy().pick(ica.ch_names).info."
        )
    if isinstance(ica.noise_cov, mne.Covariance):
        names, is_eeg = forward.channels.names, forward.channels.types == "eeg"
        removed = projected_out(ica.noise_cov["projs"], names, is_eeg)
        if not within(removed, forward.whitener.removed):
            raise ValueError(
                "The ICA's noise_cov has projectors that the operator lacks. Make the "
                "operator with that covariance."
            )
    return rows


def _in_sensor_units(ica: ICA, columns: np.ndarray) -> np.ndarray:
    """Undo the pre-whitening, which ``ica.get_components`` leaves in the maps."""
    whitener = ica.pre_whitener_
    if whitener.shape[1] == 1:  # each channel type was divided by its deviation
        return whitener * columns
    # MEG and EEG were whitened apart. Inverted together, volts drown in rounding.
    restored = np.zeros_like(columns)
    for kinds in (dict(meg=True, ref_meg=False), dict(eeg=True)):
        if len(part := mne.pick_types(ica.info, exclude=(), **kinds)):
            inverse = np.linalg.pinv(whitener[np.ix_(part, part)], _NULL)
            restored[part] = inverse @ columns[part]
    return restored
