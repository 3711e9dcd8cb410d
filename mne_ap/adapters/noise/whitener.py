"""The whitener: from sensor units to equal, independent noise in the data's subspace."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import logger

from ...solver.inference.prior import NoiseHints
from ...support.released import Upgraded
from ..sensors.unmeasured import dead_in, interpolated_in, sole_zero_electrode
from .covariance import type_levels
from .screening import Screening
from .subspace import beside, data_subspace, product_subspace

Rank = Mapping[str, int] | str | None

#: The most noise in a window, against the covariance over ``nave``: if the estimate tells
#: the noise in time, and if it is a guess or a file has lost that.
_MOST_NOISE, _MOST_IF_UNTOLD = 2.0, 8.0
_ROUNDING = 1e-6  # of a whitened channel at its type's noise level, which is about one


@dataclass(frozen=True, eq=False)
class Whitener(Upgraded):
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
    #: From ``estimate_noise``: a sampling rate, and a trial's whitened noise by lag.
    in_time: tuple[float, np.ndarray] | None = None
    #: As in :class:`NoiseHints`; None for any other covariance.
    margin: float | None = None
    #: Whether the covariance takes the channels' noise as independent.
    is_diagonal: bool = False
    #: The sizes of the model's error that is whitened too, by modality.
    model_error: dict[str, float] | None = None
    #: With that error, the ``colorer`` of the noise alone.
    measured: np.ndarray | None = None
    #: And the number of trials against whose noise it was sized.
    nave: float = 1.0
    #: If the data are independent windows joined in time: their number.
    n_windows: int = 1

    def __len__(self) -> int:
        return len(self.matrix)

    @staticmethod
    def upgrade(state: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3.0, only the words told a diagonal covariance."""
        was = (state.get("noise") or "").startswith(("diagonal", "none measured"))
        return {"is_diagonal": was} | state

    def hints(self, sfreq: float, nave: float) -> NoiseHints:
        """Give what else is known of the noise, for an average of so many trials."""
        if self.margin is None:
            return NoiseHints(n_windows=self.n_windows)
        if self.in_time is None:
            return NoiseHints(
                None, self.margin, _MOST_IF_UNTOLD / max(nave, 1), None, self.n_windows
            )
        rate, lags = self.in_time
        lags = np.interp(
            np.arange(0, len(lags), rate / sfreq), np.arange(len(lags)), lags
        )
        most = max(_MOST_NOISE, self.margin * lags[0])
        nave = max(nave, 1)
        measured = None if self.measured is None else self.matrix @ self.measured
        return NoiseHints(
            lags / nave, self.margin, most / nave, measured, self.n_windows
        )

    def further(self, covariance: np.ndarray) -> "Whitener":
        """Whiten anew, for a covariance of the data as they are whitened now."""
        root = np.linalg.cholesky(covariance)
        matrix, colorer = np.linalg.solve(root, self.matrix), self.colorer @ root
        return replace(self, matrix=matrix, colorer=colorer)

    def project(self, data: np.ndarray) -> np.ndarray:
        """Apply the projectors to ``(n_channels, n_samples)`` data."""
        return data - self.removed.T @ (self.removed @ data)

    def triangular(self, order: np.ndarray) -> "Whitener":
        """Turn the whitened axes to make the matrix's columns ``order`` a triangle.

        That changes no fit. It fixes the axes, along which simulations draw their noise.
        """
        matrix = np.empty_like(self.matrix)
        matrix[:, order] = np.linalg.qr(self.matrix[:, order], mode="r")
        colorer = self.colorer @ (matrix @ self.colorer).T
        return replace(self, matrix=matrix, colorer=colorer)

    def without(self, patterns: np.ndarray) -> "Whitener":
        """Give no weight to the columns of ``patterns``, as a projector would."""
        if not patterns.size:
            return self
        # Columns of about one deviation, so that what is hardly present can be told.
        sizes = np.linalg.norm(
            patterns / self.noise_level.clip(1e-150)[:, None], axis=0
        )
        basis = beside(self.matrix @ (patterns / sizes.max()))
        return replace(self, matrix=basis @ self.matrix, colorer=self.colorer @ basis.T)

    def narrowed_to(
        self, data: np.ndarray, n_sources: int | None, n_samples: int | None = None
    ) -> "Whitener":
        """Cut to the data's subspace, if they show a smaller one than the noise.

        Pass the data as recorded: the projectors hide a flat channel.
        ``n_sources`` is None for data that are known to hold noise.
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
        known.log_ignored(found)
        columns = self.matrix[:, found] * type_levels(self.noise_level, types)[found]
        turn, sizes, _ = np.linalg.svd(columns)
        basis = turn[:, (sizes > _ROUNDING).sum() :].T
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
        self, data: np.ndarray, n_sources: int | None, n_samples: int | None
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
