"""Dipoles and scan maps as MNE's source estimates."""

from typing import Any

import mne
import numpy as np

from ..adapters.space.source_space import SourceSpace
from ..support.messages import warn
from .parts import FitRecord, Sources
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


def dipole_estimate(fit: FitRecord, vector: bool) -> Any:
    """Give an estimate of the locations that hold a dipole, and of whole volumes."""
    space, recording = fit.space, fit.recording
    locations, moments, amplitudes = _by_location(fit.sources)
    data = (
        moments if vector else _signed_by_normals(fit, locations, moments, amplitudes)
    )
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


def _by_location(sources: Sources) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up the dipoles, or the parts of patches, that share a location.

    Returns
    -------
    locations
        Sorted, which is the order of an estimate's rows: by part, and then by vertex.
    moments
        In head coordinates, shape (n_locations, 3, n_times), in Am.
    amplitudes
        Shape (n_locations, n_times): along the orientation of a lone dipole or the normal
        of patches, and else the length of the moment.
    """
    places, vectors, signed = sources.locations, sources.moments, sources.amplitudes
    if patches := sources.patches:
        places = np.concatenate([patch.locations for patch in patches])
        shares = np.concatenate([patch.shares for patch in patches])
        unit_moments = np.concatenate([patch.moments for patch in patches])
        courses = signed.repeat([len(patch.shares) for patch in patches], axis=0)
        signed = shares[:, None] * courses
        vectors = unit_moments[:, :, None] * courses[:, None]
    locations, rows, counts = np.unique(places, return_inverse=True, return_counts=True)
    moments = np.zeros((len(locations), *vectors.shape[1:]))
    np.add.at(moments, rows, vectors)
    amplitudes = np.zeros_like(moments[:, 0])
    np.add.at(amplitudes, rows, signed)
    if not _along_normals(sources):
        amplitudes[counts > 1] = np.linalg.norm(moments[counts > 1], axis=1)
    return locations, moments, amplitudes


def _along_normals(sources: Sources) -> bool:
    """Tell whether all sources are patches, whose currents follow the outward normals."""
    return bool(sources.patches) and not sources.known.any()


def _signed_by_normals(
    fit: FitRecord, locations: np.ndarray, moments: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """Make the amplitudes on the cortex positive where the current flows outward."""
    normals, made = fit.space.normals, fit.log.provenance
    if fit.space.kind not in ("surface", "mixed") or _along_normals(fit.sources):
        return amplitudes
    if normals is None:
        if not (made and made.fixed):
            warn(
                "This fit, or its operator, was stored by release 0.4.0 or earlier and "
                "lacks the cortex's normals. Its signs follow the fitted orientations, "
                "which MNE takes for outward. Use vector=True, or fit from the forward."
            )
        return amplitudes
    on_cortex = locations < len(normals)
    outward = np.einsum("nx,nxt->nt", normals[locations[on_cortex]], moments[on_cortex])
    signed = amplitudes.copy()
    signed[on_cortex] = np.copysign(amplitudes[on_cortex], outward)
    return signed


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
