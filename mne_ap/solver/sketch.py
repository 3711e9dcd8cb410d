"""The lead field on its leading axes: a cheap way to rule locations out."""

from dataclasses import dataclass

import numpy as np

#: Enough for all but 0.2 % of a typical MEG topography's power.
_N_AXES = 96
_ROUNDING = 1e-5  # of a float32 product of unit vectors, with room to spare


@dataclass(frozen=True, eq=False)
class Sketch:
    """Basis topographies on a few axes, and what each location has outside them."""

    #: Orthonormal rows, ``(m, dims)``.
    axes: np.ndarray
    #: The bases on those axes, ``(m, k, n)``.
    basis: np.ndarray
    #: The norm of what they leave out, ``(n,)``. Locations near the sensors lose most.
    lost: np.ndarray

    def may_resemble(self, topography: np.ndarray, count: int) -> np.ndarray:
        """List locations that surely include the ``count`` most like a topography."""
        inside = self.axes @ topography
        outside = float(np.linalg.norm(topography - inside @ self.axes))
        flat = inside.astype(self.basis.dtype) @ self.basis.reshape(len(inside), -1)
        likeness = np.sqrt(np.square(flat).reshape(self.basis.shape[1:]).sum(axis=0))
        error = outside * self.lost + _ROUNDING
        bar = np.partition(likeness - error, -count)[-count]
        return np.flatnonzero(likeness + error >= bar)


def make_sketch(basis: np.ndarray, principal_axes: np.ndarray) -> Sketch | None:
    """Sketch ``(dims, k, n)`` bases, unless they have too few dimensions to gain."""
    if len(basis) < 2 * _N_AXES:
        return None
    axes = principal_axes[:_N_AXES]
    kept = np.tensordot(axes.astype(basis.dtype), basis, 1)
    lost = np.einsum("ckn,ckn->n", basis, basis) - np.einsum("ckn,ckn->n", kept, kept)
    return Sketch(axes, kept, np.sqrt(lost.clip(0) + _ROUNDING))
