"""Whether the records that were read from a file belong together."""

from typing import Any

import numpy as np

from ..parts import FitRecord, Sources
from ..recording import Recording


def check_shapes(fit: FitRecord) -> None:
    """Raise ``ValueError`` at the first entry whose shape does not suit the others."""
    sources, log, recording, space = fit.sources, fit.log, fit.recording, fit.space
    maps, confidence, posterior = fit.scan_maps(), fit.confidence, fit.posterior
    channels = recording.channels
    n_dipoles, n_times = len(sources.positions), len(recording.times)
    n_channels, n_locations = len(channels.names), sum(map(len, space.vertices))
    _expect(sources, (n_dipoles, 3), "positions", "orientations")
    _expect(sources, (n_dipoles, n_times), "amplitudes")
    _expect(sources, (n_dipoles,), "locations", "known", "full_rank")
    _expect(sources, (n_dipoles, n_channels), "fields", "filters")
    _expect(sources, (n_times,), "gof_by_time")
    _expect(sources, (), "gof")
    optional = dict(given=(2, 3), gof_gains=(), gain_ratio=(), partners=())
    for name, shape in optional.items():
        if getattr(sources, name) is not None:
            _expect(sources, (n_dipoles, *shape), name)
    if sources.patches is not None:
        _expect(sources, (n_dipoles,), "patches")
        for patch in sources.patches:
            _expect(patch, (len(patch.vertices), 3), "points", "mri_points")
            _expect(patch, (len(patch.locations), 3), "moments")
            _expect(patch, (len(patch.locations),), "shares")
    if (rotation := sources.rotation) is not None:
        _expect(rotation, (n_dipoles, 3, 3), "axes")
        _expect(rotation, (n_dipoles, 3, n_times), "amplitudes")
        _expect(rotation, (n_dipoles, 3, n_channels), "fields", "filters")
    _expect(log, (np.size(log.history),), "history")
    for other in log.alternatives:
        _expect(other, (n_dipoles, 3), "pos")
    if (curve := log.source_count) is not None:
        _expect(curve, (len(curve.gof),), "n_sources", "gof", "gain", "needed")
    _expect(recording, (n_times,), "times")
    if recording.data is not None:
        _expect(recording, (n_channels, n_times), "data")
    _expect(channels, (n_channels,), "types")
    _expect(channels, (len(channels.removed), n_channels), "removed")
    _expect(space, (n_locations, 3), "positions")
    if space.normals is not None:
        _expect(space, (sum(map(len, space.vertices[:2])), 3), "normals")
    if confidence is not None:
        _expect(confidence, (n_dipoles, 3, 3), "pos_cov")
        _expect(confidence, (n_dipoles,), "limits")
        _expect(confidence, (n_times,), "khi2")
    if posterior is not None:
        _expect(posterior, (n_dipoles,), "radius", "r_hat")
        _expect(posterior, (n_dipoles, n_locations), "maps")
    if len(sources.kept) > n_dipoles:
        raise ValueError("There are more names than dipoles.")
    if (waveforms := fit.waveforms) is not None:
        n_rows = n_dipoles * sources.row_axes.shape[1]
        _expect(waveforms, (n_rows, len(waveforms.times)), "means")
    if maps is not None and maps.shape != (n_dipoles, n_locations):
        raise ValueError(f"The maps have shape {maps.shape}.")
    if not np.isin(sources.locations, np.arange(n_locations)).all():
        raise ValueError("A dipole's location is not in the source space.")
    if sorted(recording.info["ch_names"]) != sorted(channels.names):
        raise ValueError("The info has other channels than the data.")


def _expect(record: Any, shape: tuple[int, ...], *names: str) -> None:
    for name in names:
        if (found := np.shape(getattr(record, name))) != shape:
            raise ValueError(f"{name} has shape {found}, not {shape}.")


def check_values(sources: Sources, recording: Recording) -> None:
    """Check what always holds in version 1, which has no checksum."""
    if not np.allclose(np.linalg.norm(sources.orientations, axis=1), 1, atol=1e-3):
        raise ValueError("An orientation is no unit vector.")
    if not (np.diff(recording.times) > 0).all():
        raise ValueError("The times do not rise.")
    if recording.data is not None:
        error = np.abs(sources.filters @ recording.data - sources.amplitudes)
        scale = np.abs(sources.filters) @ np.abs(recording.data)
        if not (error <= 1e-4 * scale.max(axis=1, keepdims=True)).all():
            raise ValueError("The amplitudes are not those of the data.")
