"""The names that a FreeSurfer parcellation gives to points."""

import difflib
import re
from pathlib import Path

import mne
import mne.transforms
import numpy as np
from scipy.spatial import KDTree

from ...adapters.space.annotation import Annotation, read_annotation
from ...adapters.space.mri import read_volume
from ...support.messages import warn

_HEMIS = ("lh", "rh")
_FARTHEST_FROM_CORTEX = 10.0  # mm; a dipole beyond this gets no cortical name
#: Volumes whose names do not end in "+aseg".
_PLAIN_VOLUMES = ("aseg", "wmparc")
#: The atlases whose cortical codes are those of FreeSurfer's lookup table.
_STANDARD = re.compile(r"aparc(\.DKTatlas(40)?|\.a200[59]s)?|aseg|wmparc")
#: No label, or cerebral white matter or cortex as a whole.
_VAGUE_CODES = (0, 2, 3, 41, 42, 5001, 5002)


def find_regions(
    points: np.ndarray, folder: Path, parcellation: str
) -> np.ndarray | None:
    """Name points in MRI coordinates (mm); None if the subject lacks the default."""
    atlas = parcellation.removesuffix("+aseg")
    suffix = "" if atlas in _PLAIN_VOLUMES else "+aseg"
    volume = folder / "mri" / f"{atlas}{suffix}.mgz"
    annots = {hemi: folder / "label" / f"{hemi}.{atlas}.annot" for hemi in _HEMIS}
    annotations, on_surface = {}, None
    if all(annot.is_file() for annot in annots.values()):
        annotations = {hemi: read_annotation(annot) for hemi, annot in annots.items()}
        on_surface = _nearest_regions(points, folder, annotations)
    if not volume.is_file():
        if on_surface is None and parcellation != "aparc":
            raise FileNotFoundError(
                f"Subject {folder.name!r} has no parcellation {parcellation!r}: that "
                f"takes {volume}, or {annots['lh']} and its right-hand twin with the "
                "white surfaces."
            )
        return on_surface
    codes = _voxel_codes(points, *read_volume(volume, folder))
    names = _name_codes(codes, atlas, annotations)
    if on_surface is None:
        return names
    # The volume knows deep structures, but calls half the cortex white matter.
    vague = np.isin(codes, _VAGUE_CODES) | (names == "")
    return np.where(vague & (on_surface != ""), on_surface, names)


def region_centre(name: str, folder: Path) -> np.ndarray:
    """Give the mean MRI coordinates (mm) of a region of "aparc", or of a deep structure."""
    known = set()
    for hemi in _HEMIS:
        annotation = read_annotation(folder / "label" / f"{hemi}.aparc.annot")
        present = np.intersect1d(annotation.indices, list(annotation.names))
        for index in present.tolist():
            known.add(spelled := f"{annotation.names[index]}-{hemi}")
            if spelled == name:
                white = mne.read_surface(folder / f"surf/{hemi}.white", verbose=False)
                return white[0][annotation.indices == index].mean(axis=0)
    if (fname := folder / "mri" / "aparc+aseg.mgz").is_file():
        volume, to_mri = read_volume(fname, folder)
        codes = np.flatnonzero(np.bincount(volume.ravel().astype(int)))
        deep = dict(zip(_name_codes(codes, "aparc", {}).tolist(), codes, strict=True))
        if name and name in deep:
            centre = np.argwhere(volume == deep[name]).mean(axis=0)
            return mne.transforms.apply_trans(to_mri, centre)
        known |= deep.keys()
    raise unknown_region(name, known)


def unknown_region(name: str, known: set[str]) -> ValueError:
    """Make the error for a name that the anatomy lacks, with the names most like it."""
    by_lower = {each.lower(): each for each in known if each}
    alike = (
        difflib.get_close_matches(name.lower(), by_lower, 4, 0.3)
        or sorted(by_lower)[:4]
    )
    return ValueError(
        f"There is no region {name!r} here. The names are FreeSurfer's, such as "
        f"{', '.join(repr(by_lower[each]) for each in alike)}."
    )


def _nearest_regions(
    points: np.ndarray, folder: Path, annotations: dict[str, Annotation]
) -> np.ndarray | None:
    vertices, names = [], []
    for hemi, annotation in annotations.items():
        if not (surface := folder / "surf" / f"{hemi}.white").is_file():
            return None
        vertices.append(mne.read_surface(surface, verbose=False)[0])
        annotation.check_surface(surface, len(vertices[-1]))
        spelled = {index: f"{name}-{hemi}" for index, name in annotation.names.items()}
        names += [spelled.get(index, "") for index in annotation.indices.tolist()]
    distances, nearest = KDTree(np.concatenate(vertices)).query(points)
    found = np.array([names[vertex] for vertex in nearest], str)
    return np.where(distances <= _FARTHEST_FROM_CORTEX, found, "")


def _voxel_codes(
    points: np.ndarray, volume: np.ndarray, to_mri: np.ndarray
) -> np.ndarray:
    to_voxel = np.linalg.inv(to_mri)
    voxels = np.round(mne.transforms.apply_trans(to_voxel, points)).astype(int)
    inside = ((voxels >= 0) & (voxels < volume.shape)).all(axis=1)
    codes = np.zeros(len(points), int)
    codes[inside] = volume[tuple(voxels[inside].T)]
    return codes


def _name_codes(
    codes: np.ndarray, atlas: str, annotations: dict[str, Annotation]
) -> np.ndarray:
    """Name a volume's codes, spelling the cortex as MNE spells its labels."""
    standard = bool(_STANDARD.fullmatch(atlas))
    names = {
        code: re.sub(r"^ctx[-_]([lr]h)[-_](.*)", r"\2-\1", name)
        for name, code in mne.read_freesurfer_lut()[0].items()
        if code and (standard or code < 1000 or code in _VAGUE_CODES)
    }
    # FreeSurfer codes the cortex as an offset plus the index in the annotation.
    left = {"aparc.a2009s": 11100, "aparc.a2005s": 1100}.get(atlas, 1000)
    for offset, (hemi, annotation) in zip(
        (left, left + 1000), annotations.items(), strict=False
    ):
        names |= {offset + i: f"{name}-{hemi}" for i, name in annotation.names.items()}
    if unnamed := set(codes.tolist()) - {0, *names}:
        warn(
            f"The volume of {atlas!r} holds codes without a name, {sorted(unnamed)}. "
            f"Put lh.{atlas}.annot and rh.{atlas}.annot, which it was made from, in the "
            "subject's label folder."
        )
    return np.array([names.get(code, "") for code in codes.tolist()], str)
