"""What a fit with an ``extent`` has beyond its dipoles."""

import mne
import numpy as np

from .parts import FitRecord


class PatchProperties:
    """The discs of a fit; each property is None for a fit without ``extent``."""

    record: FitRecord

    def _of_patches(self, name: str) -> np.ndarray | None:
        patches = self.record.sources.patches
        return (
            None if patches is None else np.array([getattr(p, name) for p in patches])
        )

    @property
    def extent(self) -> np.ndarray | None:
        """The radius (m) of each patch, zero for a point; None without ``extent``."""
        return self._of_patches("radius")

    @property
    def extent_limits(self) -> np.ndarray | None:
        """For each patch, the radii (m) below and above that fit clearly worse.

        They are zero and infinite where no listed radius does. See :ref:`patches`.
        """
        limits = self._of_patches("limits")
        return None if limits is None else limits.reshape(-1, 2)

    @property
    def area(self) -> np.ndarray | None:
        """The area (m²) of each patch, zero for a point; None without ``extent``."""
        return self._of_patches("area")

    @property
    def labels(self) -> list[mne.Label] | None:
        """Each patch on the subject's full surface; None without ``extent``."""
        return None if self.record.sources.patches is None else make_labels(self.record)


def make_labels(fit: FitRecord) -> list[mne.Label]:
    """Give one label a patch, sharing no memory with the record."""
    return [
        mne.Label(
            patch.vertices.copy(),
            patch.mri_points.copy(),
            hemi=patch.hemi,
            name=f"patch{i}-{patch.hemi}",
            subject=fit.space.subject,
        )
        for i, patch in enumerate(fit.sources.patches or [])
    ]


def patch_columns(fit: FitRecord) -> dict[str, np.ndarray]:
    """Give the table's columns on patches, if there are any."""
    if (patches := fit.sources.patches) is None:
        return {}
    low, high = 1000 * np.reshape([patch.limits for patch in patches], (-1, 2)).T
    return {
        "extent_mm": 1000 * np.array([patch.radius for patch in patches]),
        "extent_min_mm": low,
        "extent_max_mm": high,
        "area_cm2": 1e4 * np.array([patch.area for patch in patches]),
        "label": np.fromiter(make_labels(fit), object),
    }


def patch_remarks(fit: FitRecord) -> list[str]:
    """Keep a radius that the data do not bound from being read as a measurement."""
    patches = fit.sources.patches or []
    unbounded = [i for i, patch in enumerate(patches) if np.isinf(patch.limits[1])]
    text = f"Patch(es) {unbounded} may be larger than any radius that was tried."
    return [text] if unbounded else []
