"""The filters that part a model's sources in the sensors of some recording."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..adapters.arguments import check_type
from ..adapters.data import check_finite, check_is_average, good_epochs, warn_of_dead
from ..adapters.noise.covariance import type_levels
from ..adapters.prepared import PreparedForward, prepare_forward
from ..solver.grid import open_axes
from ..solver.inference.background import error_shape, typical_model
from ..solver.projection import independent, likeness_to_rest
from ..support.messages import warn
from .placing import NamedSources, head_to_mni, in_head, rotation_of
from .time_courses import Unmixing

#: A field that others imitate so well gets over three times the noise that it would alone.
_TOO_ALIKE = 0.95
#: Against the strongest at its place, a field this weak is mostly the head model's error.
_FAINT = 0.2
#: The samples, or trials, that show what cleaning has left.
_N_WITNESSES, _N_TRIALS = 2000, 8


def model_unmixing(
    sources: NamedSources, inst: Any, fwd: mne.Forward, cov: Any, subjects_dir: Any
) -> Unmixing:
    """Solve for all sources together, so that none shows in another."""
    forward = _prepared(inst, fwd, cov, subjects_dir)
    placed = in_head(sources, forward)
    gains = forward.gain_at(placed.positions, exactly=forward.interpolates)
    axes = np.zeros((len(gains), 3, 3))
    for row, gain, orientation in zip(axes, gains, placed.orientations, strict=True):
        row[:] = open_axes(gain, 3, False) if not orientation.any() else 0
        row[0] += orientation
    fields, is_open = axes @ gains, axes.any(axis=2)
    _check_parted(fields, gains, placed.names, forward.rank)
    filters = np.zeros_like(fields)
    filters[is_open] = np.linalg.pinv(fields[is_open].T)

    to_mni = rotation_of(head_to_mni(forward.space, subjects_dir))
    names, mixings = [], []
    for name, own, regional in zip(placed.names, axes, placed.is_regional, strict=True):
        names += [f"{name} {axis}" for axis in "xyz"] if regional else [name]
        mixings.append(to_mni @ own.T if regional else np.eye(3)[:1])
    filters, fields = (
        np.concatenate([mixing @ x for mixing, x in zip(mixings, rows, strict=True)])
        for rows in (filters, fields)
    )
    whitener = forward.whitener
    return Unmixing(
        forward.channels, names, filters @ whitener.matrix, fields @ whitener.colorer.T
    )


def _prepared(
    inst: Any, fwd: mne.Forward, cov: Any, subjects_dir: Any
) -> PreparedForward:
    forward = prepare_forward(inst.info, fwd, cov, None, None, subjects_dir)
    if forward.axes.shape[1] == 1:
        raise ValueError(
            "A model's sources have orientations of their own, and this forward's are "
            "fixed. Pass mne.convert_forward_solution(fwd, force_fixed=False)."
        )
    data = _witnesses(inst, forward.rows_for(inst.info))
    check_finite(data, forward.channels.names, "The data")
    if data.any():
        warn_of_dead(data, forward.channels, forward.whitener)
        forward = forward.narrowed_to(data, forward.rank // 6)
    return forward if cov is not None else _with_typical_noise(forward)


def _witnesses(inst: Any, rows: np.ndarray) -> np.ndarray:
    check_type(inst, "inst", mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)
    if isinstance(inst, mne.Evoked):
        check_is_average(inst)
        return inst.data[rows]
    if isinstance(inst, mne.BaseEpochs):
        return np.hstack(
            list(good_epochs(inst)[:_N_TRIALS].get_data(rows, verbose=False))
        )
    start = max(0, inst.n_times - _N_WITNESSES) // 2  # a recording may begin with zeros
    return inst.get_data(rows, start, min(start + _N_WITNESSES, inst.n_times))


def _with_typical_noise(forward: PreparedForward) -> PreparedForward:
    """Whiten for the brain's background and the model's error, whatever the data are."""
    whitener, types = forward.whitener, forward.channels.types
    fields = forward.typical_fields() @ (whitener.colorer @ whitener.matrix).T
    unit = type_levels(np.sqrt(np.square(fields).mean(axis=0)), types)
    total = np.zeros((forward.rank, forward.rank))
    for _, part in forward.channels.modalities():
        scaled = whitener.matrix[:, part] * unit[part]
        total += (
            scaled @ typical_model(error_shape(fields[:, part] / unit[part])) @ scaled.T
        )
    return replace(forward, whitener=whitener.further(total))


def _check_parted(
    fields: np.ndarray, gains: np.ndarray, names: list[str], rank: int
) -> None:
    if len(rows := fields[fields.any(axis=2)]) > rank:
        raise ValueError(
            f"The model has {len(rows)} waveforms, but the sensors have a rank of {rank}. "
            "Use fewer sources, or give the regional ones an orientation."
        )
    shares = np.linalg.norm(fields[:, 0], axis=1) / np.linalg.norm(
        gains, 2, axis=(1, 2)
    )
    for name, share in zip(names, shares, strict=True):
        text = (
            f"The sensors hardly see source {name!r} in its orientation, as MEG does a "
            "radial one, so its waveform {}. Turn it, or make it regional."
        )
        if not share > 1e-4:
            raise ValueError(text.format("cannot be told"))
        if share < _FAINT:
            warn(text.format("is mostly noise and other sources"))
    if not independent(rows):
        raise ValueError(
            "Some of the model's sources have the same field, so nothing can part them. "
            "Remove one of those at the same place."
        )
    for message in alike_warnings(fields, names):
        warn(message)


def alike_warnings(fields: np.ndarray, names: list[str]) -> list[str]:
    """Word a warning if the others nearly imitate one of ``(n, 1 or 3, dims)`` fields."""
    alike = likeness_to_rest(fields) > _TOO_ALIKE
    text = (
        f"Sources {', '.join(repr(x) for x in np.array(names)[alike].tolist())} have "
        "fields too alike to be parted, so their waveforms are noisy and hold each "
        "other's activity. Remove one, move them apart, or give regional ones an "
        "orientation."
    )
    return [text] if alike.any() else []
