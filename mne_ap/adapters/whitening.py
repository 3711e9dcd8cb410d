"""The whitener: from sensor units to equal, independent noise in the data's subspace.

``mne.cov.compute_whitener`` is not used, because with a diagonal covariance it meets
a reduced rank by dropping channels, and it knows nothing of a direct EEG reference.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..messages import listed, warn
from .arguments import is_integer
from .channels import Channels
from .projectors import projected_out
from .subspace import cleaned_away, data_subspace, maxwell_subspace, noise_rank

Rank = Mapping[str, int] | str | None

_GROUPS = {"meg": ("mag", "grad"), "mag": ("mag",), "grad": ("grad",), "eeg": ("eeg",)}


@dataclass(frozen=True, eq=False)
class Whitener:
    """A linear map that is applied to data and lead field alike."""

    #: ``(n_dims, n_channels)``; includes the projectors.
    matrix: np.ndarray
    #: The way back to sensor units, ``(n_channels, n_dims)``.
    colorer: np.ndarray
    #: Orthonormal rows that the projectors of data and covariance remove.
    removed: np.ndarray
    #: The noise's standard deviation in each channel.
    noise_level: np.ndarray
    #: The ``rank`` argument.
    rank: Rank
    #: Dimensions that ``rank`` denies, but that only the data can point out.
    n_surplus: int = 0

    def __len__(self) -> int:
        return len(self.matrix)

    def project(self, data: np.ndarray) -> np.ndarray:
        """Apply the projectors to ``(n_channels, n_samples)`` data."""
        return data - self.removed.T @ (self.removed @ data)

    def triangular(self, order: np.ndarray) -> "Whitener":
        """Turn the whitened axes to make the matrix's columns ``order`` a triangle.

        That changes no fit, and nearly halves the cost of whitening a lead field.
        """
        matrix = np.empty_like(self.matrix)
        matrix[:, order] = np.linalg.qr(self.matrix[:, order], mode="r")
        colorer = self.colorer @ (matrix @ self.colorer).T
        return replace(self, matrix=matrix, colorer=colorer)

    def narrowed_to(self, data: np.ndarray, n_sources: int) -> "Whitener":
        """Cut to the data's subspace, if they show a smaller one than the noise."""
        basis = data_subspace(self.matrix @ data, n_sources)
        n_found = 0 if basis is None else len(self) - len(basis)
        if n_found < self.n_surplus:
            raise ValueError(
                f"rank={self.rank} cannot be honoured: a diagonal covariance does not "
                "say which directions the data have lost, and these data do not show "
                "it (that takes many more samples than the rank). Pass a full covariance "
                "computed from the cleaned recording, or leave rank=None."
            )
        if basis is None:
            return self
        logger.info(f"The data span {len(basis)} of the noise's {len(self)} dimensions")
        return replace(
            self,
            matrix=basis @ self.matrix,
            colorer=self.colorer @ basis.T,
            n_surplus=0,
        )


def make_whitener(
    info: mne.Info, channels: Channels, cov: mne.Covariance, rank: Rank
) -> Whitener:
    """Whiten MEG and EEG apart, as MNE does, ignoring their cross-covariance."""
    wanted = _check_rank(rank, channels)
    noise = _read_noise(info, channels, cov)
    is_eeg = channels.types == "eeg"
    removed = projected_out([*info["projs"], *cov["projs"]], channels.names, is_eeg)
    scale = np.empty(len(noise))
    for kind in set(channels.types):
        scale[channels.types == kind] = noise.diagonal()[channels.types == kind].mean()
    scale = np.sqrt(scale)
    forth = (np.eye(len(noise)) - removed.T @ removed) / scale[:, None]
    scaled = forth @ noise @ forth.T if len(removed) else noise / np.outer(scale, scale)

    n_surplus = 0
    maxwell = None if rank == "full" else maxwell_subspace(info, channels)
    for group, count in wanted.items():
        part = np.flatnonzero(np.isin(channels.types, _GROUPS[group]))
        power, axes = _principal_axes(scaled[np.ix_(part, part)])
        if count > len(power):
            raise ValueError(
                f"rank[{group!r}]={count} is above the rank of the covariance after "
                f"projection, {len(power)}. Lower it, or leave rank=None."
            )
        if not _is_diagonal(noise[np.ix_(part, part)]):
            cut = np.eye(len(noise))
            cut[np.ix_(part, part)] = axes[:, :count] @ axes[:, :count].T
            forth, scaled = cut @ forth, cut @ scaled @ cut
        elif maxwell is None or group == "eeg":
            n_surplus += len(power) - count

    matrices, colorers = [], []
    gone = cleaned_away(cov, channels, scale)
    for part in filter(len, map(np.flatnonzero, (~is_eeg, is_eeg))):
        power, axes = _principal_axes(scaled[np.ix_(part, part)])
        matrix = (axes / np.sqrt(power)).T @ forth[part]
        colorer = np.zeros((len(noise), len(power)))
        colorer[part] = scale[part, None] * axes * np.sqrt(power)
        if maxwell is not None and not is_eeg[part[0]] and len(power) > maxwell.n_dims:
            basis = maxwell.whitened(matrix)
            matrix, colorer = basis @ matrix, colorer @ basis.T
        if _can_project_out(gone[part], warn_if_not=maxwell is None):
            turn, sizes, _ = np.linalg.svd(matrix @ (scale[:, None] * gone))
            basis = turn[:, (sizes > 1e-2).sum() :].T
            matrix, colorer = basis @ matrix, colorer @ basis.T
        name = "EEG" if is_eeg[part[0]] else "MEG"
        logger.info(f"Whitening {len(part)} {name} channel(s) of rank {len(matrix)}")
        matrices.append(matrix)
        colorers.append(colorer)
    return Whitener(
        np.concatenate(matrices),
        np.concatenate(colorers, axis=1),
        removed,
        np.sqrt(noise.diagonal()),
        wanted if isinstance(rank, Mapping) else rank,
        n_surplus,
    )


def _can_project_out(gone: np.ndarray, *, warn_if_not: bool) -> bool:
    """Tell whether there are cleaned-away directions, and few enough to spare.

    A Maxwell filter removes too many, but needs no warning: they miss the brain.
    """
    shares = np.linalg.svd(gone, compute_uv=False)
    count = int((shares > 1e-2).sum())
    if count <= len(gone) / 4:
        return count > 0
    if warn_if_not and ((shares > 0.1) & (shares < 0.9)).any():
        warn(
            "The covariance's rank was much reduced on more channels than are used "
            "here, so the lead field cannot be cut to match, and dipoles may be off. "
            "Fit all those channels, or leave them out before reducing the rank."
        )
    return False


def _principal_axes(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the eigenvalues, largest first, and vectors outside the null space."""
    power, axes = np.linalg.eigh(noise)
    power, axes = power[::-1], axes[:, ::-1]
    if power[-1] < -1e-5 * max(power[0], 1.0):
        raise ValueError(
            "The covariance has negative eigenvalues, so it is no covariance. Compute "
            "it again with mne.compute_covariance."
        )
    count = noise_rank(power)
    return power[:count], axes[:, :count]


def _is_diagonal(matrix: np.ndarray) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _read_noise(info: mne.Info, channels: Channels, cov: mne.Covariance) -> np.ndarray:
    rows = channels.rows_in(cov["names"])
    values = np.asarray(cov.data, dtype=float)
    noise = np.diag(values[rows]) if values.ndim == 1 else values[np.ix_(rows, rows)]
    variance = noise.diagonal()
    faulty = ~(variance > 0) | ~np.isfinite(variance)
    if not faulty.any():
        faulty = ~np.isfinite(noise).all(axis=0)
    silent_eeg = (variance == 0) & (channels.types == "eeg")
    referenced = info["custom_ref_applied"] or any(
        proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF for proj in info["projs"]
    )
    if referenced and silent_eeg.sum() == 1:
        faulty &= ~silent_eeg  # the reference electrode
    if faulty.any():
        hint = (
            " If that is the reference electrode, say so with set_eeg_reference."
            if silent_eeg.sum() == 1
            else ""
        )
        raise ValueError(
            "The covariance is zero, negative or not finite for "
            f"{listed(np.array(channels.names)[faulty])}. Mark such channels bad, or "
            f"compute the covariance again.{hint}"
        )
    return noise


def _check_rank(rank: Any, channels: Channels) -> dict[str, int]:
    """Give the ranks asked for, of the channel types in use."""
    if rank is None or (isinstance(rank, str) and rank in ("info", "full")):
        return {}
    if not isinstance(rank, Mapping) or not all(
        group in _GROUPS and is_integer(count) and count > 0
        for group, count in rank.items()
    ):
        raise ValueError(
            'rank must be None, "info", "full", or a dict of positive integers for '
            f'"meg", "mag", "grad" or "eeg", such as dict(meg=70); got {rank!r}.'
        )
    return {
        group: int(count)
        for group, count in rank.items()
        if np.isin(channels.types, _GROUPS[group]).any()
    }
