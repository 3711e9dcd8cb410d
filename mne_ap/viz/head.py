"""Dipoles in a see-through cortex or a head outline, from three sides."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from scipy.spatial import ConvexHull

from ..adapters.sources import as_positions, as_transform
from ..result.anatomy import subject_folder
from ..result.parts import FitRecord
from ..solver.offgrid.confidence import CHI2_95_3D
from .style import literal, source_color

# The title; the axes that run right and up; the axis and side that the eye is on.
_VIEWS = (("Left", (1, 2), 0, -1), ("Right", (1, 2), 0, 1), ("Top", (0, 1), 2, 1))
_ARROW = 20.0  # mm, for an orientation in the plane of the view
_FAR_SIDE = 0.3  # opacity of what lies in the hemisphere away from the eye


class Scene:
    """What the three views draw, in mm: MRI coordinates, or head ones without trans."""

    def __init__(
        self,
        fit: FitRecord,
        trans: Any,
        subject: str | None,
        subjects_dir: Any,
        overlay: Any,
    ) -> None:
        self._frame, self._move = "head", np.eye(4)
        self._hemispheres = []
        if trans is not None:
            folder = subject_folder(subject or fit.sites.subject, subjects_dir)
            self._frame, self._move = "MRI", as_transform(trans, "head", "mri")["trans"]
            self._hemispheres = _read_cortex(folder)
        elif subject is not None:
            raise ValueError("Drawing a subject's cortex needs trans as well.")
        if not isinstance(overlay, dict):
            overlay = {} if overlay is None else {"Overlay": overlay}
        self._overlays = {
            str(name): self._to_mm(as_positions(dipoles, "overlay"))
            for name, dipoles in overlay.items()
        }
        self._fit, self._positions = fit, self._to_mm(fit.sources.positions)

    def _to_mm(self, points: np.ndarray) -> np.ndarray:
        return 1000 * mne.transforms.apply_trans(self._move, points)

    def draw(self, axes: Sequence[Axes]) -> list[Line2D]:
        """Fill three axes, and give the entries of a legend."""
        outline = None
        if not self._hemispheres:
            centre, radius = _head_sphere(self._fit)
            outline = self._to_mm(centre) + 1000 * radius * _unit_rings()
        markers = dict(zip(self._overlays, cycle("+xsD^"), strict=False))
        for ax, (title, plane, depth, side) in zip(axes, _VIEWS, strict=True):
            columns = list(plane)
            if outline is None:
                facing = self._hemispheres if depth else [self._hemispheres[side > 0]]
                for points, triangles in facing:
                    _draw_cortex(ax, points[triangles], columns, depth, side)
            else:
                _draw_outline(ax, outline[:, columns], nose_axis=columns.index(1))

            def opacity(
                point: np.ndarray, depth: int = depth, side: int = side
            ) -> float:
                return _FAR_SIDE if depth == 0 and point[0] * side < 0 else 1.0

            for i, point in enumerate(self._positions):
                self._draw_dipole(ax, i, columns, opacity(point))
            for name, points in self._overlays.items():
                for point in points:
                    look = _overlay_look(markers[name])
                    ax.plot(*point[columns], alpha=opacity(point), zorder=5, **look)
            labels = [f"{self._frame} {'xyz'[axis]} (mm)" for axis in plane]
            ax.set(title=title, xlabel=labels[0], ylabel=labels[1], aspect="equal")
            ax.autoscale_view()
            ax.spines[["top", "right"]].set_visible(False)
            if side < 0:
                ax.invert_xaxis()
        return [
            Line2D([], [], marker="o", color=source_color(i), label=f"Dipole {i}")
            for i in range(self._fit.n_dipoles)
        ] + [
            Line2D([], [], label=literal(name), **_overlay_look(marker))
            for name, marker in markers.items()
        ]

    def _draw_dipole(self, ax: Axes, i: int, columns: list[int], alpha: float) -> None:
        turn, color = self._move[:3, :3][columns], source_color(i)
        x, y = self._positions[i, columns]
        dx, dy = _ARROW * turn @ self._fit.sources.orientations[i]
        look: dict[str, Any] = dict(color=color, alpha=alpha, zorder=4)
        ax.arrow(x, y, dx, dy, width=1.2, head_width=5, lw=0, **look)
        ax.plot(x, y, "o", ms=8, mec="white", **look)
        if self._fit.confidence is not None:
            covariances = self._fit.confidence.pos_cov
            power, axes = np.linalg.eigh(1e6 * turn @ covariances[i] @ turn.T)
            width, height = 2 * np.sqrt(CHI2_95_3D * power.clip(0))
            angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
            # Not add_patch: a vast ellipse must not shrink the head to a dot.
            ax.add_artist(
                Ellipse((x, y), width, height, angle=angle, fill=False, **look)
            )


def _read_cortex(folder: Path) -> list[Any]:
    """Give both hemispheres' points and triangles, or nothing: an MRI may have none."""
    for name in ("pial", "white"):
        paths = [folder / "surf" / f"{hemi}.{name}" for hemi in ("lh", "rh")]
        if all(path.is_file() for path in paths):
            return [mne.read_surface(path, verbose=False) for path in paths]
    return []


def _overlay_look(marker: str) -> dict[str, Any]:
    return dict(marker=marker, color="black", mfc="none", ms=10, mew=1.3, ls="")


def _draw_cortex(
    ax: Axes, corners: np.ndarray, columns: list[int], depth: int, side: int
) -> None:
    """Paint the triangles that face the eye, far to near, lit from the eye."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = side * normals[:, depth] / (np.linalg.norm(normals, axis=1) + 1e-12)
    order = np.argsort(side * corners[:, :, depth].mean(axis=1))
    order = order[light[order] > -0.1]
    grey = np.repeat(0.62 + 0.34 * light[order, None].clip(0), 3, axis=1)
    polygons: Any = corners[order][:, :, columns]
    ax.add_collection(
        PolyCollection(
            polygons, facecolors=grey, antialiased=False, lw=0, rasterized=True
        )
    )


def _head_sphere(fit: FitRecord) -> tuple[np.ndarray, float]:
    """Give the centre and radius of a sphere for the head, in head coordinates."""
    try:
        radius, centre, _ = mne.bem.fit_sphere_to_headshape(
            fit.recording.info, units="m", verbose="error"
        )
    except (RuntimeError, ValueError):  # no head shape: go by the source space
        points = fit.sites.positions
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        radius = np.linalg.norm(points - centre, axis=1).max() + 0.005
        if radius < 0.06:  # a small region says nothing of the head
            radius, centre = 0.095, np.array([0.0, 0.0, 0.04])
    return centre, radius


def _unit_rings() -> np.ndarray:
    """Give a circle in the plane of each view."""
    circle = np.exp(2j * np.pi * np.arange(90) / 90)
    ring = np.column_stack([circle.real, circle.imag, 0 * circle.real])
    return np.concatenate([np.roll(ring, k, axis=1) for k in range(3)])


def _draw_outline(ax: Axes, points: np.ndarray, nose_axis: int) -> None:
    hull = points[ConvexHull(points).vertices]
    ax.fill(*hull.T, fc="0.95", ec="0.5")
    tip, ahead = hull[hull[:, nose_axis].argmax()], np.eye(2)[nose_axis]
    nose = np.array([tip + 10 * ahead[::-1], tip + 12 * ahead, tip - 10 * ahead[::-1]])
    ax.plot(*nose.T, color="0.5", lw=1)
