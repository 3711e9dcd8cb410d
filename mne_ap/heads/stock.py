"""The two ready-made heads for simulation: fsaverage5 in a helmet or an EEG cap."""

import shutil
from pathlib import Path

import mne
import mne.transforms
import nibabel
import numpy as np

from ..adapters.prepared import CONDUCTIVITY
from .anatomy import write_cortex, write_talairach
from .cache import build_once
from .fsaverage import SHIPPED, head_to_mri, read_shipped_surface, ten_five_montage
from .record import TemplateHead

SUBJECT = "fsaverage5"
N_LOCATIONS = 15002

_STOCK = "stock-1"
_HELMET_ORIGIN = (0.0, -0.003, 0.05)  # in head coordinates: 2 to 3 cm clear all round
_SKULL, _SCALP = 6.0, 12.0  # mm outside the inner skull


def make_stock_head(ch_type: str, fixed: bool) -> TemplateHead:
    """Build the head with the ``"meg"`` helmet or the ``"eeg"`` cap, or read it."""
    root, trans = stock_subject().parent, head_to_mri()
    info = _helmet() if ch_type == "meg" else _cap()
    layers, ico = ((0.3,), 4) if ch_type == "meg" else ((0.3, 0.006, 0.3), 3)

    def write_model(folder: Path) -> None:
        bem = mne.make_bem_solution(mne.make_bem_model(SUBJECT, ico, layers, root))
        mne.write_bem_solution(folder / "template-bem-sol.fif", bem)
        fwd = mne.make_forward_solution(info, trans, _cortex(root), bem)
        mne.write_forward_solution(folder / "template-fwd.fif", fwd)

    place = build_once(f"{_STOCK}/{ch_type}", write_model)
    with mne.use_log_level("warning"):
        bem = mne.read_bem_solution(place / "template-bem-sol.fif")
        fwd = mne.read_forward_solution(place / "template-fwd.fif")
        if fixed:
            mne.convert_forward_solution(fwd, force_fixed=True, copy=False)
    for hemi in fwd["src"]:  # MNE's plots of sparse estimates draw these triangles
        hemi.update(use_tris=hemi["tris"], nuse_tri=len(hemi["tris"]))
    fwd[CONDUCTIVITY] = layers
    return TemplateHead(info, fwd, bem, trans, SUBJECT, root)


def stock_subject() -> Path:
    """Give the folder of the ready-made heads' subject."""
    return build_once(f"{_STOCK}/{SUBJECT}", _write_subject)


def _helmet() -> mne.Info:
    if not hasattr(mne.channels, "read_meg_canonical_info"):
        raise ImportError(
            f"MNE {mne.__version__} has no template helmet. Upgrade it, or install "
            "mne_ap's 'template' extra, which does."
        )
    info = mne.channels.read_meg_canonical_info("neuromag", verbose=False)
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(*_HELMET_ORIGIN)
    )
    return info


def _cap() -> mne.Info:
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    info = mne.create_info(names, 1000.0, "eeg")
    return info.set_montage(ten_five_montage(), verbose=False)


def _cortex(subjects_dir: Path) -> mne.SourceSpaces:
    """Thin fsaverage5 to 15,002 points: all of ico-4, and a random part of the rest."""
    src = mne.setup_source_space(
        SUBJECT, "all", subjects_dir=subjects_dir, add_dist=False
    )
    rng = np.random.default_rng(0)
    n_coarse = 2562
    for hemi in src:
        finer = n_coarse + rng.permutation(hemi["np"] - n_coarse)
        used = np.sort(np.r_[:n_coarse, finer[: N_LOCATIONS // 2 - n_coarse]])
        inuse = np.isin(np.arange(hemi["np"]), used).astype(int)
        hemi.update(vertno=used, nuse=len(used), inuse=inuse)
    return src


def _write_subject(folder: Path) -> None:
    """Lay the shipped surfaces out as a FreeSurfer subject."""
    write_cortex(folder)
    (folder / "bem").mkdir()
    skull, triangles = read_shipped_surface("inner_skull-bem")
    points = 1000 * skull
    outward = points - points.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    layers = {"inner_skull": 0.0, "outer_skull": _SKULL, "outer_skin": _SCALP}
    for name, offset in layers.items():
        target = folder / "bem" / f"{name}.surf"
        mne.write_surface(target, points + offset * outward, triangles)
    shutil.copyfile(SHIPPED / "fsaverage-head.fif", folder / f"bem/{SUBJECT}-head.fif")
    write_talairach(folder, np.eye(4))
    _write_mri(folder / "mri")


def _write_mri(folder: Path) -> None:
    """Write nilearn's MNI brain as a backdrop; fsaverage is in MNI space already."""
    from nibabel.processing import resample_from_to
    from nilearn.datasets import load_mni152_template

    affine = np.array(
        [[-2, 0, 0, 128], [0, 0, 2, -128], [0, -2, 0, 128], [0, 0, 0, 1.0]]
    )
    image = resample_from_to(load_mni152_template(), ((128,) * 3, affine), order=1)
    voxels = (255 * image.get_fdata().clip(0, 1)).astype(np.uint8)
    nibabel.MGHImage(voxels, affine).to_filename(folder / "T1.mgz")
