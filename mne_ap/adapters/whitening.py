"""The whitener: from sensor units to equal, independent noise in the data's subspace.

``mne.cov.compute_whitener`` is not used, because with a diagonal covariance it meets
a reduced rank by dropping channels, and it knows nothing of a direct EEG reference.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ..support.messages import listed, warn
from ..support.numbers import is_integer
from .channels import Channels
from .noise import (
    describe_noise,
    independent_share,
    is_too_few,
    mended,
    principal_axes,
    read_noise,
)
from .projectors import projected_out
from .subspace import cleaned_away, data_subspace, maxwell_subspace, product_subspace
from .unmeasured import (
    copied_channels,
    dead_in,
    flat_channels,
    has_set_reference,
    interpolated_by,
    interpolated_in,
    sole_zero_electrode,
    spline_residuals,
)

Rank = Mapping[str, int] | str | None

_GROUPS = {"meg": ("mag", "grad"), "mag": ("mag",), "grad": ("grad",), "eeg": ("eeg",)}
#: On a selection of sensors, a Maxwell filter leaves directions with next to no noise,
#: in which the fields that it removed from the data would outweigh the whole lead field.
#: No direction counts as quieter than this share of the mean variance.
_QUIETEST = 0.03


@dataclass(frozen=True, eq=False)
class Screening:
    """The channels that the covariance has ruled out, and the means to find more."""

    channels: Channels
    #: Flat channels and copies.
    dead: np.ndarray
    #: All channels without weight: dead, interpolated, or zero for an unknown reason.
    ignored: np.ndarray
    #: Whether a sole electrode that is exactly zero is known to be the reference.
    referenced: bool
    #: From :func:`spline_residuals`.
    splines: np.ndarray | None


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
    #: None in an operator that release 0.1.0 pickled.
    screening: Screening | None = None
    #: The covariance, in words; None in such an operator too.
    noise: str | None = None

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def is_diagonal(self) -> bool:
        """Whether the covariance takes the channels' noise as independent."""
        return (self.noise or "").startswith(("diagonal", "none measured"))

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

    def narrowed_to(
        self, data: np.ndarray, n_sources: int, n_samples: int | None = None
    ) -> "Whitener":
        """Cut to the data's subspace, if they show a smaller one than the noise.

        Pass the data as recorded: the projectors hide a flat channel.
        With ``n_samples``, the data are a factor of the product of so many samples.
        """
        screened = self._without_unmeasured(data)
        return screened.cut_to_subspace(data, n_sources, n_samples)

    def _without_unmeasured(self, data: np.ndarray) -> "Whitener":
        """Take the weight from channels that only the data show to be no measurement."""
        if (known := self.screening) is None:
            return self
        types = known.channels.types
        found = dead_in(data, types)
        if known.referenced:
            found &= ~sole_zero_electrode(np.abs(data).max(axis=1) == 0, types)
        eeg, made = np.flatnonzero(types == "eeg"), np.zeros(0, bool)
        if known.splines is not None:
            made = interpolated_in(data[eeg], known.splines)
            found[eeg] |= made
        found &= ~known.ignored
        if not found.any():
            return self
        _log_ignored(known.channels, found)
        columns = self.matrix[:, found] * _type_levels(self.noise_level, types)[found]
        turn, sizes, _ = np.linalg.svd(columns)
        basis = turn[:, (sizes > 1e-6).sum() :].T
        colorer = self.colorer @ basis.T
        if known.splines is not None and made.any():
            # Interpolate the dipoles' fields too, so that they compare with the data.
            rows = known.splines[made]
            colorer[eeg[made]] -= np.linalg.solve(rows[:, made], rows @ colorer[eeg])
        return replace(
            self,
            matrix=basis @ self.matrix,
            colorer=self.project(colorer),
            n_surplus=max(0, self.n_surplus - (len(self) - len(basis))),
            screening=replace(known, ignored=known.ignored | found),
        )

    def cut_to_subspace(
        self, data: np.ndarray, n_sources: int, n_samples: int | None
    ) -> "Whitener":
        """Keep only the dimensions that the data span, where they show fewer."""
        white = self.matrix @ data
        stated = len(self) - self.n_surplus if self.n_surplus else None
        if n_samples is None:
            basis = data_subspace(white, n_sources, stated)
        else:
            basis = product_subspace(white, n_samples, n_sources, stated)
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
    noise = read_noise(channels, cov)
    level, is_eeg = np.sqrt(noise.diagonal()), channels.types == "eeg"
    removed = projected_out([*info["projs"], *cov["projs"]], channels.names, is_eeg)
    scale = _type_levels(level, channels.types)
    screening, noise, was_mended = _screen(info, channels, cov, noise, removed, scale)
    gone, interpolated = np.zeros((len(noise), 1)), screening.ignored
    if not was_mended.all():
        gone, interpolated = cleaned_away(
            cov, channels, scale, screening.ignored | was_mended, screening.splines
        )
    screening = replace(screening, ignored=screening.ignored | interpolated)
    _log_ignored(channels, screening.ignored)
    forth = _projector(removed, screening.ignored) / scale[:, None]
    scaled = forth @ noise @ forth.T

    n_surplus = 0
    maxwell = None if rank == "full" else maxwell_subspace(info, channels)
    for group, count in wanted.items():
        part = np.flatnonzero(np.isin(channels.types, _GROUPS[group]))
        if was_mended[part].any():
            continue
        power, axes = principal_axes(scaled[np.ix_(part, part)])
        if count > len(power) + screening.ignored[part].sum():
            raise ValueError(
                f"rank[{group!r}]={count} is above the rank of the covariance after "
                f"projection, {len(power)}. Lower it, or leave rank=None."
            )
        if is_too_few(count, len(power)):
            warn(
                f"rank[{group!r}]={count} leaves too few dimensions to tell places "
                "apart, so dipoles may be far off at a high gof. Leave rank=None."
            )
        if not _is_diagonal(noise[np.ix_(part, part)]):
            cut = np.eye(len(noise))
            cut[np.ix_(part, part)] = axes[:, :count] @ axes[:, :count].T
            forth, scaled = cut @ forth, cut @ scaled @ cut
        elif maxwell is None or group == "eeg":
            n_surplus += max(0, len(power) - count)

    matrices, colorers = [], []
    for name, part in _modalities(channels):
        power, axes = principal_axes(scaled[np.ix_(part, part)])
        filtered = maxwell if name == "MEG" else None
        if filtered is not None and filtered.is_selection:
            power = np.maximum(power, _QUIETEST)
        matrix = (axes / np.sqrt(power)).T @ forth[part]
        colorer = np.zeros((len(noise), len(power)))
        colorer[part] = scale[part, None] * axes * np.sqrt(power)
        if screening.ignored[part].any():
            # Give ignored channels what they have of the others, as the data do.
            spread = np.zeros_like(colorer)
            spread[part] = noise[part] @ matrix.T
            spread -= removed.T @ (removed @ spread)
            colorer = spread @ np.linalg.inv(matrix @ spread)
        if filtered is not None and len(power) > filtered.n_dims:
            basis = filtered.whitened(matrix)
            matrix, colorer = basis @ matrix, colorer @ basis.T
        if _can_project_out(gone[part], warn_if_not=filtered is None):
            turn, sizes, _ = np.linalg.svd(matrix @ (scale[:, None] * gone))
            basis = turn[:, (sizes > 1e-2).sum() :].T
            matrix, colorer = basis @ matrix, colorer @ basis.T
        logger.info(f"Whitening {len(part)} {name} channel(s) of rank {len(matrix)}")
        matrices.append(matrix)
        colorers.append(colorer)
    return Whitener(
        np.concatenate(matrices),
        np.concatenate(colorers, axis=1),
        removed,
        level,
        wanted if isinstance(rank, Mapping) else rank,
        n_surplus,
        screening,
        describe_noise(cov, info, channels, bool(was_mended.any())),
    )


def _screen(
    info: mne.Info,
    channels: Channels,
    cov: mne.Covariance,
    noise: np.ndarray,
    removed: np.ndarray,
    scale: np.ndarray,
) -> tuple[Screening, np.ndarray, np.ndarray]:
    """Find what is wrong in a covariance. Give it mended too, and the rows that were."""
    types, level, units = (
        channels.types,
        np.sqrt(noise.diagonal()),
        np.outer(scale, scale),
    )
    noise = noise / units
    # A sole zero may be the reference or dead. To leave it out is right either way.
    zero, referenced = sole_zero_electrode(level == 0, types), has_set_reference(info)
    dead = (flat_channels(level, types, 1e-4) | copied_channels(noise, types)) & ~zero
    ignored = dead | (zero & (not referenced))
    splines = spline_residuals(info, channels)
    was_mended = np.zeros(len(noise), bool)
    projector = _projector(removed, ignored) * scale / scale[:, None]
    for name, part in _modalities(channels):
        block = np.ix_(part, part)
        if _is_diagonal(noise[block]):
            continue
        keep = projector[block]
        power, axes = principal_axes(keep @ noise[block] @ keep.T)
        n_dims = round(keep.trace())
        better = mended(
            noise[block],
            power,
            n_dims,
            int(cov["nfree"]),
            independent_share(info),
            name,
        )
        if better is not None:
            noise[block], was_mended[part] = better, True
        elif len(power) < n_dims:
            lost = np.linalg.svd(keep - axes @ (axes.T @ keep))[0]
            rows = splines @ keep if name == "EEG" and splines is not None else None
            ignored[part] |= interpolated_by(lost[:, : n_dims - len(power)], rows)
    screening = Screening(channels, dead, ignored, referenced, splines)
    return screening, noise * units, was_mended


def _modalities(channels: Channels) -> list[tuple[str, np.ndarray]]:
    is_eeg = channels.types == "eeg"
    both = ("MEG", np.flatnonzero(~is_eeg)), ("EEG", np.flatnonzero(is_eeg))
    return [(name, part) for name, part in both if len(part)]


def _type_levels(level: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Give each channel the root mean square of the levels of its type."""
    scale = np.empty(len(level))
    for kind in set(types):
        scale[types == kind] = np.sqrt(np.mean(level[types == kind] ** 2))
    return scale


def _projector(removed: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """Give the matrix that drops some channels, and projects as if they were bad."""
    rows = removed * ~ignored
    for index, row in enumerate(rows):
        # Not by an SVD, whose rounding would leak volts into tesla.
        row -= (rows[:index] @ row) @ rows[:index]
        size = np.linalg.norm(row)
        row *= 1 / size if size > 1e-6 else 0
    return np.diag(~ignored) - rows.T @ rows


def _log_ignored(channels: Channels, ignored: np.ndarray) -> None:
    if ignored.any():
        names = listed(np.array(channels.names)[ignored])
        logger.info(f"Giving no weight to flat or interpolated channel(s): {names}")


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


def _is_diagonal(matrix: np.ndarray) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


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
