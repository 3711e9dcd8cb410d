"""Dipoles and scan maps as MNE's source estimates."""

from typing import Any

import mne
import numpy as np

from ..adapters.space.source_space import SourceSpace
from .parts import Sources
from .recording import Recording

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
}


def find_vertices(
    space: SourceSpace, locations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the part of the source space, and the vertex in it, of some locations."""
    ends = np.cumsum([len(part) for part in space.vertices])
    parts = np.searchsorted(ends, locations, side="right")
    return parts, np.concatenate(space.vertices)[locations]


def dipole_estimate(
    sources: Sources, space: SourceSpace, recording: Recording, vector: bool
) -> Any:
    """Give an estimate of the locations that hold a dipole, and of whole volumes."""
    places, vectors, signed = sources.locations, sources.moments, sources.amplitudes
    if patches := sources.patches:
        places, moments, shares = (
            np.concatenate([getattr(patch, name) for patch in patches])
            for name in ("locations", "moments", "shares")
        )
        courses = signed.repeat([len(patch.shares) for patch in patches], axis=0)
        signed = shares[:, None] * courses
        vectors = moments[:, :, None] * courses[:, None]
    # Sorted locations are in the order of an estimate's rows: by part, then vertex.
    locations, rows, counts = np.unique(places, return_inverse=True, return_counts=True)
    data = np.zeros((len(locations), 3, len(recording.times)))
    np.add.at(data, rows, vectors)
    if not vector and patches and not sources.known.any():  # all along the normals
        data = np.zeros_like(data[:, 0])
        np.add.at(data, rows, signed)
    elif not vector:
        data = np.linalg.norm(data, axis=1)
        alone = counts[rows] == 1
        data[rows[alone]] = signed[alone]
    parts, vertices = find_vertices(space, locations)
    used, blocks = [], []
    first_volume = {"volume": 0, "mixed": 2}.get(space.kind, len(space.vertices))
    for part, everywhere in enumerate(space.vertices):
        found, block = vertices[parts == part], data[parts == part]
        if part >= first_volume:  # MNE makes images only of estimates with every voxel
            block = np.zeros((len(everywhere), *data.shape[1:]))
            block[np.searchsorted(everywhere, found)] = data[parts == part]
            found = everywhere
        used.append(found)
        blocks.append(block)
    return _estimate(np.concatenate(blocks), used, space, recording)


def map_estimate(values: np.ndarray, space: SourceSpace, recording: Recording) -> Any:
    """Give an estimate with one sample at every location."""
    return _estimate(values[:, None].astype(float), space.vertices, space, recording)


def _estimate(
    data: np.ndarray,
    vertices: list[np.ndarray],
    space: SourceSpace,
    recording: Recording,
) -> Any:
    kind = _CLASSES[space.kind][data.ndim == 3]
    step = 1 / recording.info["sfreq"]
    return kind(data, list(vertices), recording.times[0], step, subject=space.subject)
