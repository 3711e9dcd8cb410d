"""Where in the subject's brain a position is."""

import gzip
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from ..adapters.sources import as_transform

_FARTHEST_FROM_CORTEX = 10.0  # mm; a dipole beyond this gets no cortical name


def subject_folder(subject: str | None, subjects_dir: Any) -> Path:
    """Find a FreeSurfer subject, or say what is missing."""
    if subject is None:
        raise ValueError("The source space names no subject. Pass subject=... too.")
    root = mne.utils.get_subjects_dir(subjects_dir)
    if root is None:
        raise ValueError(f"Pass subjects_dir, the folder that holds {subject!r}.")
    if not (Path(root) / subject).is_dir():
        raise FileNotFoundError(f"{root} has no subject {subject!r}. Check both names.")
    return Path(root) / subject


def anatomy(
    positions: np.ndarray,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    parcellation: str,
) -> dict[str, np.ndarray]:
    """Give the columns that ``trans`` and ``subject`` allow, for head positions."""
    if trans is None:
        if subject is not None:
            raise ValueError("Placing dipoles in a subject's MRI needs trans as well.")
        return {}
    to_mri = as_transform(trans, "head", "mri")
    in_mri = mne.transforms.apply_trans(to_mri, positions)
    table = {f"mri_{x}_mm": 1000 * in_mri[:, i] for i, x in enumerate("xyz")}
    if subject is None:
        return table
    folder = subject_folder(subject, subjects_dir)
    to_mni = mne.read_talxfm(subject, folder.parent, verbose=False)
    in_mni = mne.transforms.apply_trans(to_mni, in_mri)
    table |= {f"mni_{x}_mm": 1000 * in_mni[:, i] for i, x in enumerate("xyz")}
    annots = [
        folder / "label" / f"{hemi}.{parcellation}.annot" for hemi in ("lh", "rh")
    ]
    volume = folder / "mri" / f"{parcellation}+aseg.mgz"
    lookups = []
    if all(annot.is_file() for annot in annots):
        lookups.append(_cortical_regions(1000 * in_mri, folder, annots))
    if volume.is_file():
        names = _volume_regions(1000 * in_mri, volume)
        # The volume knows deep structures, but calls half the cortex white matter.
        vague = np.array(["White-Matter" in name or not name for name in names], bool)
        lookups.append(
            np.where(vague & (lookups[0] != ""), lookups[0], names)
            if lookups
            else names
        )
    if lookups:
        table["region"] = lookups[-1]
    elif parcellation != "aparc":
        raise FileNotFoundError(
            f"Subject {subject!r} has no parcellation {parcellation!r}: neither "
            f"{annots[0]} nor {volume} exists."
        )
    return table


def _cortical_regions(
    points: np.ndarray, folder: Path, annots: list[Path]
) -> np.ndarray:
    vertices, names = [], []
    for hemi, annot in zip(("lh", "rh"), annots, strict=True):
        vertices.append(
            mne.read_surface(folder / "surf" / f"{hemi}.white", verbose=False)[0]
        )
        index, _, labels = nibabel.freesurfer.read_annot(annot)
        # A vertex without a label has the index -1.
        names.append(
            np.array([f"{name.decode()}-{hemi}" for name in labels] + [""])[index]
        )
    distances, nearest = KDTree(np.concatenate(vertices)).query(points)
    return np.where(
        distances <= _FARTHEST_FROM_CORTEX, np.concatenate(names)[nearest], ""
    )


def _volume_regions(points: np.ndarray, fname: Path) -> np.ndarray:
    # From bytes, since nibabel leaves a compressed MGH file open.
    image: Any = nibabel.MGHImage.from_bytes(gzip.decompress(fname.read_bytes()))
    to_voxel = np.linalg.inv(image.header.get_vox2ras_tkr())
    voxels = np.round(mne.transforms.apply_trans(to_voxel, points)).astype(int)
    inside = ((voxels >= 0) & (voxels < image.shape)).all(axis=1)
    codes = np.zeros(len(points), int)
    codes[inside] = np.asarray(image.dataobj)[tuple(voxels[inside].T)]
    names = {code: name for name, code in mne.read_freesurfer_lut()[0].items() if code}
    return np.array([names.get(code, "") for code in codes], str)
