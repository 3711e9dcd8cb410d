"""A template head that needs no download: fsaverage5 in a helmet or an EEG cap."""

import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import mne
import nibabel
import numpy as np
from mne.utils import logger, verbose

from ..support.optional import require

SUBJECT = "fsaverage5"
N_LOCATIONS = 15002

_FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
_HELMET_ORIGIN = (0.0, -0.003, 0.05)  # in head coordinates: 2 to 3 cm clear all round
_SKULL, _SCALP = 6.0, 12.0  # mm outside the inner skull


@dataclass(frozen=True, eq=False)
class TemplateHead:
    """Everything that a simulation, a fit and a figure need to know of a head.

    Attributes
    ----------
    info : mne.Info
        The sensors, sampled at 1 kHz.
    fwd : mne.Forward
        The lead field of 15,002 cortical points.
    bem : mne.bem.ConductorModel
        One layer for MEG, three for EEG.
    trans : mne.transforms.Transform
        Head to MRI.
    subject : str
        The FreeSurfer subject's name.
    subjects_dir : pathlib.Path
        The folder that holds it.
    """

    info: mne.Info
    fwd: mne.Forward
    bem: mne.bem.ConductorModel
    trans: mne.transforms.Transform
    subject: str
    subjects_dir: Path


@verbose
def make_template_head(
    ch_type: str = "meg", *, fixed: bool = False, verbose: bool | str | None = None
) -> TemplateHead:
    """Build the template head, or read it from the cache.

    The cortex is FreeSurfer's fsaverage5, as shipped with nilearn; the inner skull is
    fsaverage's, as shipped with MNE. For EEG, skull and scalp are that surface moved
    6 and 12 mm outward. The cache is the folder named by the environment variable
    ``MNE_AP_CACHE``, or else ``~/.cache/mne_ap``; it is safe to delete.

    Parameters
    ----------
    ch_type : "meg" | "eeg"
        A 306-channel Neuromag helmet, or 64 electrodes of the 10-10 system.
    fixed : bool
        Whether the forward's dipoles are fixed to the cortical normals.
    verbose : bool | str | None
        MNE's logging level.

    Returns
    -------
    head : TemplateHead
        Sensors, forward, conductor model and anatomy.
    """
    if ch_type not in ("meg", "eeg"):
        raise ValueError(f'ch_type must be "meg" or "eeg", got {ch_type!r}.')
    cache = os.environ.get("MNE_AP_CACHE") or Path.home() / ".cache" / "mne_ap"
    root = Path(cache).expanduser().absolute() / "template-1"
    trans = mne.read_trans(_FSAVERAGE / "fsaverage-trans.fif")
    info = _helmet() if ch_type == "meg" else _cap()

    def write_model(folder: Path) -> None:
        layers, ico = ((0.3,), 4) if ch_type == "meg" else ((0.3, 0.006, 0.3), 3)
        bem = mne.make_bem_solution(mne.make_bem_model(SUBJECT, ico, layers, root))
        mne.write_bem_solution(folder / "template-bem-sol.fif", bem)
        fwd = mne.make_forward_solution(info, trans, _cortex(root), bem)
        mne.write_forward_solution(folder / "template-fwd.fif", fwd)

    _build_once(root / SUBJECT, _write_subject)
    _build_once(root / ch_type, write_model)
    with mne.use_log_level("warning"):
        bem = mne.read_bem_solution(root / ch_type / "template-bem-sol.fif")
        fwd = mne.read_forward_solution(root / ch_type / "template-fwd.fif")
        if fixed:
            mne.convert_forward_solution(fwd, force_fixed=True, copy=False)
    for hemi in fwd["src"]:  # MNE's plots of sparse estimates draw these triangles
        hemi.update(use_tris=hemi["tris"], nuse_tri=len(hemi["tris"]))
    return TemplateHead(info, fwd, bem, trans, SUBJECT, root)


def _build_once(target: Path, write: Callable[[Path], None]) -> None:
    """Fill a folder aside and rename it, so that no half-built one is ever read."""
    if target.is_dir():
        return
    logger.info(f"Building {target} (first use only)")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=target.parent))
    try:
        with mne.use_log_level("warning"):
            write(draft)
        if not target.is_dir():  # another process may have been faster
            draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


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
    renamed = "fsaverage_1005" in mne.channels.get_builtin_montages()
    montage = "fsaverage_1005" if renamed else "standard_1005"
    return mne.create_info(names, 1000.0, "eeg").set_montage(montage, verbose=False)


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
    nilearn = require("nilearn", "template", "The template head")
    shipped = Path(str(nilearn.__file__)).parent / "datasets" / "data" / SUBJECT
    for name in ("surf", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)

    def read(name: str, side: str) -> np.ndarray:
        return nibabel.GiftiImage.from_filename(
            shipped / f"{name}_{side}.gii.gz"
        ).agg_data()

    for hemi, side in (("lh", "left"), ("rh", "right")):
        for name in ("white", "pial", "inflated", "sphere"):
            points, triangles = read(name.replace("inflated", "infl"), side)
            mne.write_surface(folder / "surf" / f"{hemi}.{name}", points, triangles)
        for name in ("curv", "sulc"):
            target = folder / "surf" / f"{hemi}.{name}"
            nibabel.freesurfer.write_morph_data(target, read(name, side))

    skull = mne.read_bem_surfaces(_FSAVERAGE / "fsaverage-inner_skull-bem.fif")[0]
    points = 1000 * skull["rr"]
    outward = points - points.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    layers = {"inner_skull": 0.0, "outer_skull": _SKULL, "outer_skin": _SCALP}
    for name, offset in layers.items():
        target = folder / "bem" / f"{name}.surf"
        mne.write_surface(target, points + offset * outward, skull["tris"])
    shutil.copy(_FSAVERAGE / "fsaverage-head.fif", folder / f"bem/{SUBJECT}-head.fif")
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
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1 0 0 0\n0 1 0 0\n0 0 1 0;\n"
    )
