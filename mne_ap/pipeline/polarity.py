"""The sign of each person's amplitudes in a group, from the direction of their current.

A dipole's moment is ``orientation * amplitude(t)``, and negating both changes nothing. To
compare amplitudes between people, one of the two forms has to be chosen for each. Here the
orientation is turned into the half-space of an axis that the group shares, so a positive
amplitude means a current along that axis, in everyone.

The axis comes from the orientations as lines, without their signs. Negating one person's
data therefore negates that person's amplitudes and changes nothing else. So reversed
responses stay reversed, and noise has a mean of zero.
"""

from dataclasses import replace

import numpy as np

from ..result.parts import FitRecord


def group_axes(
    orientations: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """Give the direction of a positive amplitude for each of a group's sources.

    It is the leading eigenvector of ``sum_p w_p o_p o_p'`` over the people ``p``. Sources
    on the left are mirrored to the right first, and the two of a pair are pooled, so
    their axes are mirror images. Of the eigenvector's two signs, that is taken whose
    largest component points up, forward, or away from the midline.

    Parameters
    ----------
    orientations
        Unit vectors along MNI's axes, shape (n_people, n_sources, 3), of either sign.
    weights
        The probability that a person has a source, shape (n_people, n_sources). The
        orientation of a dipole that fits noise says nothing of the axis.
    positions
        The group's sources in MNI space, shape (n_sources, 3).
    pairs
        The number of each source's mirrored pair, or zero; shape (n_sources,).

    Returns
    -------
    axes
        Unit vectors along MNI's axes, shape (n_sources, 3).
    """
    to_right = np.where(positions[:, :1] < 0, [-1.0, 1.0, 1.0], 1.0)
    on_right = orientations * to_right
    scatters = np.einsum("pq,pqx,pqy->qxy", weights, on_right, on_right)
    axes = np.empty((len(positions), 3))
    for source, pair in enumerate(pairs):
        scatter = scatters[pairs == pair].sum(axis=0) if pair else scatters[source]
        axis = np.linalg.eigh(scatter)[1][:, -1]
        axes[source] = axis * np.sign(axis[np.abs(axis).argmax()])
    return axes * to_right


def signs_and_angles(
    orientations: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the sign that turns each orientation toward its axis, and the angle left.

    The inputs are as in :func:`group_axes`. Both results have the shape (n_people,
    n_sources), and the angles are in degrees, from 0 to 90.
    """
    cosines = (orientations * axes).sum(axis=2)
    angles = np.degrees(np.arccos(np.abs(cosines).clip(max=1)))
    return np.where(cosines < 0, -1.0, 1.0), angles


def with_signs(fit: FitRecord, signs: np.ndarray) -> FitRecord:
    """Multiply each dipole's orientation and amplitude by a sign; its moment stays.

    Its field at the sensors and the spatial filter that gives its amplitude turn with it.
    """
    sources, column = fit.sources, signs[:, None]
    turned = replace(
        sources,
        orientations=column * sources.orientations,
        amplitudes=column * sources.amplitudes,
        fields=column * sources.fields,
        filters=column * sources.filters,
    )
    return replace(fit, sources=turned)
