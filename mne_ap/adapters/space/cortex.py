"""The cortical mesh of a forward, and the option ``extent``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...solver.surface import Surface
from .source_space import as_transform

#: The radii (mm) of ``extent="auto"``.
AUTO_RADII = (0, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 25)
_LEAST_RADIUS, _MOST_RADIUS, _MOST_RADII = 0.5, 50, 30


@dataclass(frozen=True, eq=False)
class Cortex:
    """The hemispheres of a forward as it holds them, until a fit needs them joined."""

    #: ``rr``, ``nn``, ``tris``, ``vertno`` and ``id`` of each.
    hemispheres: list[dict[str, Any]]
    #: The forward's ``source_nn``, and whether its last axis is the normal.
    axes: np.ndarray
    ends_in_normal: bool
    #: From the forward's frame to the head's, and to the MRI's.
    to_head: np.ndarray
    to_mri: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        """The first vertex of each hemisphere in the joined mesh."""
        return np.cumsum([0, *(len(hemi["rr"]) for hemi in self.hemispheres[:-1])])

    @cached_property
    def surface(self) -> Surface:
        """The joined mesh, in the forward's frame."""
        parts = list(zip(self.hemispheres, self.starts, strict=True))
        vertices = np.concatenate([hemi["vertno"] + start for hemi, start in parts])
        return Surface(
            np.concatenate([hemi["rr"] for hemi, _ in parts], dtype=float),
            np.concatenate([hemi["nn"] for hemi, _ in parts], dtype=float),
            np.concatenate([h["tris"] + start for h, start in parts], dtype=np.int32),
            vertices,
            self.axes.reshape(len(vertices), -1, 3),
        )

    @property
    def normals(self) -> np.ndarray:
        """Each location's normal, as weights of its gain columns."""
        surface = self.surface
        if self.ends_in_normal:
            return np.tile(np.eye(surface.axes.shape[1])[-1], (len(surface.axes), 1))
        return np.einsum("nax,nx->na", surface.axes, surface.normals[surface.vertices])

    def in_hemisphere(self, vertices: np.ndarray) -> tuple[str, np.ndarray]:
        """Name the hemisphere of some connected vertices, and their numbers in it."""
        part = int(np.searchsorted(self.starts, vertices[0], side="right")) - 1
        is_left = self.hemispheres[part]["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI
        return "lh" if is_left else "rh", vertices - self.starts[part]


def read_cortex(fwd: mne.Forward) -> Cortex | None:
    """Refer to the mesh of a surface source space; None for any other."""
    if fwd["src"].kind != "surface" or any(h["tris"] is None for h in fwd["src"]):
        return None
    keys = "rr", "nn", "tris", "vertno", "id"
    move = as_transform(fwd["mri_head_t"], "mri", "head")["trans"]
    in_mri = fwd["coord_frame"] == FIFF.FIFFV_COORD_MRI
    return Cortex(
        [{key: hemi[key] for key in keys} for hemi in fwd["src"]],
        fwd["source_nn"],
        bool(fwd["surf_ori"] or mne.forward.is_fixed_orient(fwd)),
        move if in_mri else np.eye(4),
        np.eye(4) if in_mri else np.linalg.inv(move),
    )


def check_extent(extent: Any) -> np.ndarray | None:
    """Give the radii in m, ascending; None for point dipoles."""
    if extent is None:
        return None
    radii = np.atleast_1d(
        AUTO_RADII if isinstance(extent, str) and extent == "auto" else extent
    )
    if (
        radii.dtype.kind not in "iuf"
        or radii.ndim != 1
        or not 0 < len(radii) <= _MOST_RADII
        or not ((radii == 0) | (radii >= _LEAST_RADIUS) & (radii <= _MOST_RADIUS)).all()
    ):
        raise ValueError(
            f'extent must be None, "auto" or up to {_MOST_RADII} radii in mm, each 0 (a '
            f"point) or {_LEAST_RADIUS} to {_MOST_RADIUS}, such as [0, 5, 10]; got "
            f"{extent!r}."
        )
    return np.unique(radii).astype(float) / 1000
