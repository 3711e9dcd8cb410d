"""The names that a FreeSurfer parcellation gives to points."""

import re
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import mne
import numpy as np
from scipy.spatial import KDTree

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


@dataclass(frozen=True, eq=False)
class Annotation:
    """The parcellation of one hemisphere's surface."""

    #: Each region's name, by its index in the colour table.
    names: dict[int, str]
    #: The index of each vertex's region; -1 for none.
    indices: np.ndarray


def read_annotation(fname: Path) -> Annotation:
    """Read an ``.annot`` file; nibabel shifts the names if the table skips an index."""
    stream = BytesIO(fname.read_bytes())

    def integers(count: int) -> np.ndarray:
        return np.frombuffer(stream.read(4 * int(count)), ">i4", count)

    def text() -> str:
        return stream.read(integers(1)[0]).split(b"\0")[0].decode(errors="replace")

    try:
        vertices, colours = integers(2 * integers(1)[0]).reshape(-1, 2).T
        count = integers(2)[1]
        numbered = count < 0  # the newer layout, in which each entry has its index
        integers(int(numbered))
        text()
        names, indices = {}, np.full(len(vertices), -1)
        for row in range(integers(1)[0] if numbered else count):
            index = int(integers(1)[0]) if numbered else row
            names[index] = text()
            if colour := integers(4)[:3] @ [1, 1 << 8, 1 << 16]:
                indices[vertices[colours == colour]] = index
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"{fname} is damaged, or has no colour table. Copy or make it again."
        ) from error
    return Annotation(names, indices)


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


def _nearest_regions(
    points: np.ndarray, folder: Path, annotations: dict[str, Annotation]
) -> np.ndarray | None:
    vertices, names = [], []
    for hemi, annotation in annotations.items():
        if not (surface := folder / "surf" / f"{hemi}.white").is_file():
            return None
        vertices.append(mne.read_surface(surface, verbose=False)[0])
        if len(vertices[-1]) != len(annotation.indices):
            raise ValueError(
                f"The annotation has {len(annotation.indices)} vertices, but {surface} "
                f"has {len(vertices[-1])}, so it is another subject's. Morph it first, "
                "with mne.morph_labels."
            )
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
