"""What the scalp's shape says by itself, where fiducials are missing or in doubt."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..fsaverage import dense_scalp, head_to_mri
from .caps import template_cap

_ROUND = 0.02  # the radii's deviation over their mean; heads give 0.04 to 0.08
_LOPSIDED = 0.75  # the length of the mean direction to the points; 0.5 on a half ball
_MISFIT = 0.004  # m, between the template and a real scalp
_INDEPENDENT = 30  # points; that misfit is smooth, so more points tell no more
_TILT = np.radians(8)  # between the template's head frame and a recording's
_BETTER = 0.7  # of the misfit; the right way round has 0.4 to 0.6 of the wrong way's
_STEPS = 50


@dataclass(frozen=True, eq=False)
class ScalpFit:
    """The template's scalp, laid on some points."""

    #: LPA, nasion and RPA of the template so placed.
    landmarks: np.ndarray
    scale: float
    #: The points' median distance (m) from it.
    misfit: float


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the centre and radius of the sphere nearest to the points."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.square(points).sum(axis=1), rcond=None)[0][:3]
    return centre, np.linalg.norm(points - centre, axis=1).mean()


def shows_a_head(points: np.ndarray) -> bool:
    """Tell a whole scalp from a patch or a ball, which fit in many ways."""
    centre, radius = fit_sphere(points)
    radii = np.linalg.norm(points - centre, axis=1, keepdims=True)
    lopsided = np.linalg.norm(((points - centre) / radii).mean(axis=0))
    return bool(radii.std() > _ROUND * radius and lopsided < _LOPSIDED)


def template_sphere() -> tuple[np.ndarray, float]:
    """Give the sphere of the template's electrodes, in its head coordinates."""
    return fit_sphere(np.array(list(template_cap().electrodes.values())))


@cache
def _surface() -> tuple[KDTree, np.ndarray]:
    """Give the scalp's vertices, about the centre of its sphere, and their normals."""
    points, triangles = dense_scalp()
    to_head = mne.transforms.invert_transform(head_to_mri())
    points = mne.transforms.apply_trans(to_head, points) - template_sphere()[0]
    a, b, c = points[triangles].swapaxes(0, 1)
    normals = np.zeros_like(points)
    np.add.at(normals, triangles, np.cross(b - a, c - a)[:, None])
    return KDTree(points), normals / np.linalg.norm(normals, axis=1, keepdims=True)


def fit_scalp_alone(points: np.ndarray) -> ScalpFit:
    """Turn, move and scale the template to the points, from an upright start."""
    tree, normals = _surface()
    (centre, radius), (own_centre, own_radius) = fit_sphere(points), template_sphere()
    scale, turn = radius / own_radius, Rotation.identity()
    for _ in range(_STEPS):
        local = turn.apply(points - centre) / scale
        nearest = tree.query(local)[1]
        outward = normals[nearest]
        heights = ((local - tree.data[nearest]) * outward).sum(axis=1)
        # Gauss-Newton for a turn, a shift and a growth; far points count little.
        growth = (local * outward).sum(axis=1)
        slopes = np.column_stack([np.cross(local, outward), outward, growth])
        weights = min(1, _INDEPENDENT / len(points)) / (_MISFIT**2 + heights**2 / 4)
        prior = np.r_[np.full(3, _TILT**-2), np.ones(4)]
        step = -np.linalg.solve(
            (slopes.T * weights) @ slopes + np.diag(prior),
            (slopes.T * weights) @ heights + prior * np.r_[turn.as_rotvec(), [0] * 4],
        )
        turn, scale = Rotation.from_rotvec(step[:3]) * turn, scale / np.exp(step[6])
        centre = centre - scale * turn.inv().apply(step[3:6])
    landmarks = scale * turn.inv().apply(template_cap().landmarks - own_centre) + centre
    return ScalpFit(landmarks, scale, scale * float(np.median(np.abs(heights))))


def faces_backward(points: np.ndarray, scalp: ScalpFit) -> bool:
    """Tell whether the points would fit far better after half a turn."""
    return fit_scalp_alone(points * [-1, -1, 1]).misfit < _BETTER * scalp.misfit
