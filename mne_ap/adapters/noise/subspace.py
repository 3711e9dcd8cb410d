"""The subspace that cleaning has left of the data."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import linalg

from ..sensors.channels import Channels, with_entries
from ..sensors.unmeasured import interpolated_by, vanishing_at

#: An eigenvalue this far below zero, against the largest, is more than rounding.
NEGATIVE = 1e-5
#: A matrix that was once stored as float32 shows its null space as a cliff: a drop by
#: the first factor, to below the second times its largest eigenvalue.
_FLOAT32_CLIFF = 1e-3, 1e-7
#: Samples in float32 leave far less in their product, so its cliff is higher.
_SAMPLES_CLIFF = 1e-4, 1e-10
#: A cleaned-away direction with less than this in the channels used is rounding.
PRESENT = 1e-2


def _cliffs(power: np.ndarray, top: float, drop: float, level: float) -> np.ndarray:
    """Mark the falling eigenvalues, from the second on, that lie below a cliff."""
    return (power[1:] < level * top) & (power[1:] < drop * power[:-1])


def noise_rank(power: np.ndarray) -> int:
    """Count the real ones among falling eigenvalues of noise of mean variance one."""
    top = max(power[0], 1.0)
    null = power < max(1e-11 * top, -10 * power[-1])
    null[1:] |= _cliffs(power, top, *_FLOAT32_CLIFF)
    return int(null.argmax()) if null.any() else len(power)


def beside(columns: np.ndarray) -> np.ndarray:
    """Give orthonormal rows that miss whitened columns, as far as those are present."""
    turn, sizes, _ = np.linalg.svd(columns)
    return turn[:, (sizes > PRESENT).sum() :].T


def cleaned_away(
    cov: mne.Covariance,
    channels: Channels,
    scale: np.ndarray,
    ignored: np.ndarray,
    splines: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the covariance's null space, if it reaches into channels that are not used.

    Leaving channels out after ICA turns each removed component from a null direction
    into a merely quiet one. Whitening would amplify the lead field there, though not
    the data, and dipoles would land far off. So, like a projector's, these directions
    have to go. They come as columns over the used channels, in units of ``scale``.

    Interpolation spoils one channel only. The used ones of that kind are marked in the
    second result; those that are ``ignored`` already play no part.
    """
    gone, interpolated = np.zeros((len(scale), 1)), np.zeros(len(scale), bool)
    nothing = gone, interpolated
    if cov.data.ndim == 1 or ignored.all():
        return nothing
    rows, variance = channels.rows_in(cov["names"]), cov.data.diagonal()
    usable = (variance > 0) & np.isfinite(cov.data[:, rows]).all(axis=1)
    others = np.setdiff1d(np.flatnonzero(usable), rows)
    kept = ~ignored & (variance[rows] > 0)
    rows, size = (
        np.r_[rows[kept], others],
        np.r_[scale[kept], np.sqrt(variance[others])],
    )
    scaled = cov.data[np.ix_(rows, rows)] / np.outer(size, size)
    too_few_samples = 1 < cov["nfree"] <= len(rows)
    if not len(others) or too_few_samples or not np.isfinite(scaled).all():
        return nothing
    power, axes = np.linalg.eigh(scaled)
    n_null = len(power) - noise_rank(power[::-1])
    if not n_null or power[0] < -NEGATIVE:
        return nothing
    padded = None
    if splines is not None:
        is_eeg = channels.types == "eeg"
        places, padded = np.flatnonzero(is_eeg[kept]), np.zeros_like(scaled)
        padded[np.ix_(places, places)] = splines[np.ix_(kept[is_eeg], kept[is_eeg])]
    made = interpolated_by(axes[:, :n_null], padded)
    null = vanishing_at(axes[:, :n_null], made)
    gone = np.zeros((len(scale), null.shape[1] + 1))  # never without a column
    gone[kept, 1:], interpolated[kept] = null[: kept.sum()], made[: kept.sum()]
    return gone, interpolated


def cleaned_with_bads(
    samples: np.ndarray, info: mne.Info, channels: Channels
) -> np.ndarray:
    """Do as :func:`cleaned_away` for samples of one modality; give columns in its units."""
    is_eeg, used = channels.types[0] == "eeg", channels.rows_in(info["ch_names"])
    rows = mne.pick_types(info, meg=not is_eeg, eeg=is_eeg, ref_meg=False, exclude=[])
    others = rows[np.isin(np.take(info["ch_names"], rows), info["bads"])]
    others = others[np.isfinite(samples[others]).all(axis=1)]
    rows = np.r_[used, others]
    types = np.array([info["chs"][row]["unit"] for row in rows])
    sizes = np.abs(samples[rows]).max(axis=1)
    scale = np.array([np.median(sizes[types == kind]) or 1 for kind in types])[:, None]
    kept = data_subspace(samples[rows] / scale, None) if len(others) else None
    if kept is None or len(rows) - len(kept) > len(used) / 4:
        return np.empty((len(used), 0))
    # A flat bad channel is a null direction too, which does not reach into the others.
    axes, shares, _ = np.linalg.svd(linalg.null_space(kept)[: len(used)], False)
    present = shares > PRESENT
    return scale[: len(used)] * axes[:, present] * shares[present]


def _rank_limits(
    n_dims: int, n_samples: float, n_sources: int | None, stated: int | None
) -> tuple[int, float]:
    """Give the least and the most dimensions that can be put down to cleaning.

    A few sources without noise have a low rank too. With None, the data are known to be
    noisy.
    """
    least = 8
    if n_sources is not None:
        least = max(least, min(n_dims // 2, 40), 2 * n_sources + 1)
    most = min(n_dims - 1, 0.8 * n_samples - 4)  # baselines and trends cost some
    return min(least, stated or least), most


def product_subspace(
    white: np.ndarray, n_samples: int, n_sources: int | None, stated: int | None = None
) -> np.ndarray | None:
    """Do as :func:`data_subspace`, for a factor of the product of some samples."""
    least, most = _rank_limits(len(white), n_samples, n_sources, stated)
    patterns, sizes, _ = np.linalg.svd(white / np.abs(white).max(), full_matrices=False)
    rank = product_rank(np.r_[sizes**2, np.zeros(len(white) - len(sizes))])
    return patterns[:, :rank].T if rank == stated or least <= rank <= most else None


def product_rank(power: np.ndarray) -> int:
    """Count falling eigenvalues down to a cliff; a file may have rounded to float32."""
    power = power.clip(1e-15 * power[0])
    cliff = _cliffs(power, power[0], *_FLOAT32_CLIFF)
    return int(cliff.argmax()) + 1 if cliff.any() else len(power)


def data_subspace(
    white: np.ndarray, n_sources: int | None, stated: int | None = None
) -> np.ndarray | None:
    """Give orthonormal rows that span whitened data, if cleaning confined them.

    Data also lack dimensions when they are short, repeated, upsampled, narrow in band
    or free of noise. A lead field cut to *those* would fit anywhere, so each gives None.
    ``stated`` is the rank that the user gave.
    """
    n_dims, n_samples = white.shape
    white = white / (np.abs(white).max() or 1.0)
    n_distinct = len(np.unique(white.sum(axis=0).round(10)))
    least, most = _rank_limits(n_dims, n_distinct, n_sources, stated)
    if most < least:
        return None
    product = white @ white.T if n_dims < n_samples else white.T @ white
    power = np.linalg.eigvalsh(product)[::-1].clip(1e-15 * product.trace())
    cliff = _cliffs(power, power[0], *_SAMPLES_CLIFF)
    rank = int(cliff.argmax()) + 1
    if not cliff.any() or not least <= rank <= most:
        return None
    patterns, _, courses = np.linalg.svd(white, full_matrices=False)
    # Samples that are independent of each other fill the subspace at once.
    opening = courses[:rank, : round(1.1 * rank) + 4]
    if np.linalg.svd(opening, compute_uv=False)[-1] < 1e-6:
        return None
    # Time courses that a delay keeps in their span are limited in time, not in space.
    earlier = np.linalg.qr(courses[:rank, :-1].T)[0]
    later = courses[:rank, 1:]
    if np.linalg.norm(later - later @ earlier @ earlier.T) < 1e-2:
        return None
    return patterns[:, :rank].T


def multipoles(info: mne.Info, channels: Channels, **expansion: Any) -> np.ndarray:
    """Give a Maxwell filter's basis in the MEG channels: inner columns, then outer ones."""
    rows = channels.rows_in(info["ch_names"])[channels.types != "eeg"]
    picked = mne.pick_info(info, rows, verbose="error")
    # Bare sensors: MNE refuses an info that is filtered or projected already.
    sensors = with_entries(
        mne.create_info(picked["ch_names"], picked["sfreq"], "mag"),
        chs=picked["chs"],
        dev_head_t=picked["dev_head_t"],
    )
    return mne.preprocessing.compute_maxwell_basis(
        sensors, **expansion, regularize=None, bad_condition="ignore", verbose="error"
    )[0]


@dataclass(frozen=True, eq=False)
class MaxwellSubspace:
    """The inner multipole fields, of which a Maxwell filter keeps all or most.

    Which ones it kept is recorded in an order that depends on the program and its
    version, so all count here.
    """

    info: mne.Info
    channels: Channels
    record: dict

    @property
    def n_dims(self) -> int:
        """The number of inner multipoles: 80 at the usual order."""
        return (int(self.record["in_order"]) + 1) ** 2 - 1

    @property
    def is_selection(self) -> bool:
        """Whether more than a few of the filtered sensors have been left out since."""
        n_used = int((self.channels.types != "eeg").sum())
        return n_used < 0.98 * int(self.record.get("nchan", 306))

    def whitened(self, whitener: np.ndarray) -> np.ndarray:
        """Give orthonormal rows that span these fields after whitening."""
        is_meg = self.channels.types != "eeg"
        in_head = int(self.record["frame"]) == FIFF.FIFFV_COORD_HEAD
        fields = multipoles(
            self.info,
            self.channels,
            origin=np.asarray(self.record["origin"], float),
            int_order=int(self.record["in_order"]),
            ext_order=0,
            coord_frame="head" if in_head else "meg",
        )
        white = whitener[:, is_meg] @ fields[:, : self.n_dims]
        white /= np.linalg.norm(white, axis=0)
        basis, sizes, _ = np.linalg.svd(white, full_matrices=False)
        return basis[:, sizes > 1e-6 * sizes[0]].T


def maxwell_subspace(info: mne.Info, channels: Channels) -> MaxwellSubspace | None:
    """Read the newest record of a Maxwell filter, if the data have one."""
    if channels.compensation:  # the basis would need the reference sensors
        return None
    for step in info["proc_history"]:
        record = step.get("max_info", {}).get("sss_info", {})
        if {"in_order", "origin", "frame"} <= set(record):
            return MaxwellSubspace(info, channels, record)
    return None
