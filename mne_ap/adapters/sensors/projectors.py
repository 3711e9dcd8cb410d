"""The directions that SSP projectors and the EEG reference take out of the data."""

from collections.abc import Iterable, Sequence

import mne
import numpy as np

_DEPENDENT = 1e-2  # MNE's limit, so that "projected" means the same here as there


def projected_out(
    projs: Iterable[mne.Projection], names: Sequence[str], is_eeg: np.ndarray
) -> np.ndarray:
    """Give orthonormal rows ``(n_removed, n_channels)``, applied already or not.

    The mean of the EEG is always among them. Taken from data and gain alike, it
    cancels whichever common reference the recording has.
    """
    vectors = [is_eeg[None].astype(float)]
    for proj in projs:
        where = {name: i for i, name in enumerate(proj["data"]["col_names"])}
        columns = np.array([where.get(name, -1) for name in names])
        vectors.append(np.where(columns >= 0, proj["data"]["data"][:, columns], 0.0))
    rows = np.concatenate(vectors).astype(float)
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        return rows
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    # Factor only the channels in play: rounding must not leak volts into tesla.
    basis = []
    mixed = (rows[:, is_eeg].any(axis=1) & rows[:, ~is_eeg].any(axis=1)).any()
    for part in [np.ones_like(is_eeg)] if mixed else [is_eeg, ~is_eeg]:
        used = part & rows.any(axis=0)
        if used.any():
            _, sizes, axes = np.linalg.svd(rows[:, used], full_matrices=False)
            axes = axes[sizes > _DEPENDENT * sizes[0]]
            basis.append(np.zeros((len(axes), len(names))))
            basis[-1][:, used] = axes
    return np.concatenate(basis)


def within(rows: np.ndarray, basis: np.ndarray) -> bool:
    """Tell whether unit rows lie in the span of an orthonormal basis."""
    return bool((np.linalg.norm(rows - rows @ basis.T @ basis, axis=1) < 1e-3).all())
