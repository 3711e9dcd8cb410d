"""A posterior, or the density of many dipoles, as a NIfTI image."""

import gzip
from itertools import product
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from ...adapters.space.mri import mri_to_scanner
from ..files.storage import check_place, replacing
from .heads import Head, common_space, positions_in

#: The least that an image covers (mm): the usual box of MNI templates, which also holds
#: a brain in MRI coordinates. Images with one box can be added and compared.
_BOXES = {
    "mni": np.array([[-90, -126, -72], [90, 90, 108]]),
    "mri": np.array([[-90, -128, -110], [90, 128, 110]]),
}
_FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))
_REACH = 4.0  # sigmas, at which the Gaussian is cut
#: In mm. The limits catch metres, and an image that would not fit into memory.
_VOXEL_SIZES, _WIDTHS = (0.5, 20), (0.5, 50)


def density_image(
    heads: list[Head], space: str | None, fwhm: float, voxel_size: float
) -> nibabel.Nifti1Image:
    """Count the dipoles in each voxel, after blurring each."""
    space = common_space(heads, space)
    points = positions_in(heads, space)
    return _image(points, np.ones(len(points)), heads[0], space, fwhm, voxel_size)


def posterior_image(
    head: Head, source: Any, space: str | None, fwhm: float | None, voxel_size: float
) -> nibabel.Nifti1Image:
    """Spread the probability of one dipole, or the sum of all, over the voxels."""
    (fit,) = head.fits
    if fit.posterior is None:
        raise ValueError(
            "This fit has no posterior. Use the fit that sample_posterior returns, or "
            "mark the positions alone with DipoleFits([fit]).to_nifti(...)."
        )
    space, maps = common_space([head], space), fit.posterior.maps
    if source is not None:
        if not isinstance(source, Integral) or not 0 <= int(source) < len(maps):
            raise ValueError(
                f"source must be None or from 0 to {len(maps) - 1}, got {source!r}."
            )
        maps = maps[[int(source)]]
    chances = maps.sum(axis=0, dtype=float)
    points = apply_affine(head.from_head(space), fit.space.positions)
    if fwhm is None:  # a location stands for all that is nearer to it than to the next
        gaps = KDTree(points).query(points[chances > 0], k=2)[0][:, 1]
        fwhm = float(np.clip(np.median(gaps), *_WIDTHS))
    return _image(
        points[chances > 0], chances[chances > 0], head, space, fwhm, voxel_size
    )


def _image(
    points: np.ndarray,
    weights: np.ndarray,
    head: Head,
    space: str,
    fwhm: float,
    voxel_size: float,
) -> nibabel.Nifti1Image:
    """Blur weights at points (mm), keeping the sum and the centre of each."""
    _check_length(voxel_size, "voxel_size", *_VOXEL_SIZES)
    if fwhm != 0:
        _check_length(fwhm, "fwhm", *_WIDTHS)
    sigma = fwhm / _FWHM_IN_SIGMAS
    margin = _REACH * sigma + 2 * voxel_size
    extremes = np.vstack([_BOXES[space], points - margin, points + margin]) / voxel_size
    first, last = np.floor(extremes.min(axis=0)), np.ceil(extremes.max(axis=0))
    shape = (last - first).astype(int) + 1
    values = _blurred(points / voxel_size - first, weights, shape, sigma / voxel_size)

    affine = from_matvec(voxel_size * np.eye(3), voxel_size * first)
    if (
        space == "mri"
    ):  # viewers lay images over each other in the scanner's coordinates
        affine = mri_to_scanner(head.folder) @ affine
    image = nibabel.Nifti1Image(values, affine)
    # NIfTI's code "mni" means MNI 152, which lies up to 3 mm from MNI305.
    code = "scanner" if space == "mri" else "template"
    image.header["descrip"] = "scanner RAS" if space == "mri" else "MNI305"
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    image.header.set_xyzt_units("mm")
    return image


def _blurred(
    points: np.ndarray, weights: np.ndarray, shape: np.ndarray, sigma: float
) -> np.ndarray:
    """Share each weight among its eight voxels, and blur; lengths are in voxels.

    Only the planes that hold a weight are kept until their axis is blurred, so nothing
    but the image has the image's size, and the Gaussian's width costs no time.
    """
    voxels, beyond = np.divmod(points, 1)
    planes = [np.union1d(x, x + 1).astype(int) for x in voxels.T]
    rows = np.array([*map(np.searchsorted, planes, voxels.T)]).T
    values = np.zeros([len(x) for x in planes], np.float32)
    for corner in product((0, 1), repeat=3):
        shares = np.where(corner, beyond, 1 - beyond).prod(axis=1)
        np.add.at(values, tuple((rows + corner).T), weights * shares)
    for used, size in zip(planes, shape, strict=True):
        spread = np.eye(size, dtype=np.float32)[used]
        if sigma:
            spread = gaussian_filter1d(spread, sigma, truncate=_REACH)
        values = np.tensordot(values, spread, (0, 0))  # the first axis comes last
    return values


def _check_length(value: Any, name: str, least: float, most: float) -> None:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most} mm, got {value!r}.")


def saved(
    image: nibabel.Nifti1Image, fname: Any, overwrite: bool
) -> nibabel.Nifti1Image:
    """Write an image, if there is a name for it."""
    if fname is not None:
        if not Path(fname).name.endswith((".nii", ".nii.gz")):
            raise ValueError(f"{Path(fname).name!r} must end in .nii or .nii.gz.")
        with replacing(check_place(fname, overwrite)) as draft:
            content = image.to_bytes()
            draft.write_bytes(
                gzip.compress(content, 1) if Path(fname).suffix == ".gz" else content
            )
    return image
