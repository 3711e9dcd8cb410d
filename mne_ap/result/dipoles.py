"""The rows of a fit's records as ``mne.Dipole`` objects."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .parts import FitRecord

#: The arguments of ``mne.Dipole`` that the records determine: all but its name.
FITTED_KEYS = ("times", "pos", "amplitude", "ori", "gof", "conf", "khi2", "nfree")


def make_dipoles(fit: FitRecord) -> list[mne.Dipole]:
    """Give one dipole a source, sharing no memory with the records."""
    sources, times, confidence = fit.sources, fit.recording.times, fit.confidence
    dipoles, count, names = [], len(times), sources.names
    for i, position in enumerate(sources.positions):
        extras: dict[str, Any] = {}
        if confidence is not None:
            nfree = np.full(count, confidence.nfree)
            extras = dict(conf=confidence.limits[i], khi2=confidence.khi2, nfree=nfree)
        dipoles.append(
            mne.Dipole(
                times,
                np.tile(position, (count, 1)),
                sources.amplitudes[i],
                sources.orientations_by_time(i),
                sources.gof_by_time,
                name=names[i],
                **extras,
            )
        )
    return dipoles


def changed_dipoles(dipoles: Sequence[mne.Dipole], fit: FitRecord) -> tuple[int, ...]:
    """List the dipoles that were cropped or edited in place since the fit."""
    return tuple(
        i
        for i, pair in enumerate(zip(dipoles, make_dipoles(fit), strict=True))
        if not all(_same(*(getattr(dip, key) for dip in pair)) for key in FITTED_KEYS)
    )


def refuse_changed(dipoles: Sequence[mne.Dipole], fit: FitRecord) -> None:
    """Refuse to go on from the record, where the user has moved a dipole."""
    fitted = zip(dipoles, make_dipoles(fit), strict=True)
    if moved := [
        i for i, (x, y) in enumerate(fitted) if not np.array_equal(x.pos[0], y.pos[0])
    ]:
        raise ValueError(
            f"Dipole(s) {moved} were moved after the fit. Make a SourceModel from the MNI "
            "coordinates that you want."
        )


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_same(one[k], other[k]) for k in one)
    if one is None or other is None:
        return one is other
    return np.array_equal(one, other, equal_nan=True)


def present_names(dipoles: Sequence[mne.Dipole]) -> list[str]:
    """Give the names that the dipoles have now, since a user may have changed them."""
    return [dipole.name or f"Dipole {i}" for i, dipole in enumerate(dipoles)]
