"""``make_template_head``: a forward and an anatomy for a subject without an MRI."""

import hashlib
import os
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose

from ..adapters.arguments import check_type
from ..support.numbers import check_number
from .anatomy import copied_files, find_anatomy, write_scaled_subject
from .cache import build_once, cache_folder
from .coregistration import Alignment, coregister, report_distances
from .points import ScalpPoints, read_scalp_points
from .record import TemplateHead
from .stock import make_stock_head

_DEEPEST_SENSOR = 0.01  # m inside the scalp; OPMs touch it, and the template may be big


@verbose
def make_template_head(
    info: mne.Info | str | None = None,
    *,
    ch_type: str | None = None,
    fixed: bool = False,
    pos: float = 5.0,
    subjects_dir: str | os.PathLike | None = None,
    verbose: bool | str | None = None,
) -> TemplateHead:
    """Fit fsaverage to your sensors, and compute its forward; see :doc:`/heads`.

    Nothing is downloaded. The result is kept in the folder named by the environment
    variable ``MNE_AP_CACHE``, or else in ``~/.cache/mne_ap``; it is safe to delete.

    Parameters
    ----------
    info : mne.Info | "meg" | "eeg" | None
        Your recording's: EEG with a digitized or standard montage, MEG with a head
        shape, or both. For simulations, a string gives ready-made sensors over 15,002
        points of the unscaled cortex: a 306-channel Neuromag helmet, or 64 electrodes
        of the 10-10 system. None means ``ch_type``, or else ``"meg"``.
    ch_type : "meg" | "eeg" | None
        The sensors of ``info`` to model. None means both.
    fixed : bool
        Whether the dipoles lie on the cortex, fixed to its normals. That serves
        simulations: a real head has other folds.
    pos : float
        The step (mm) of the grid that fills the skull, for an ``mne.Info`` without
        ``fixed``.
    subjects_dir : path-like | None
        A folder with the full ``fsaverage``, which is only read; for an ``mne.Info``.
        None looks in MNE's ``SUBJECTS_DIR`` and where ``fetch_fsaverage`` puts it, and
        otherwise uses the anatomy that comes with the ``template`` extra.
    verbose : bool | str | None
        MNE's logging level.

    Returns
    -------
    head : TemplateHead
        Sensors, forward, conductor model and anatomy.
    """
    for kind in (ch_type, info if isinstance(info, str) else None):
        if kind not in ("meg", "eeg", None):
            raise ValueError(
                f'ch_type must be "meg" or "eeg", got {kind!r}. For your own sensors, '
                "pass an mne.Info."
            )
    if info is None or isinstance(info, str):
        if pos != 5.0 or subjects_dir is not None or (info and ch_type):
            raise ValueError(
                "The ready-made sensors take one type, and neither pos nor "
                "subjects_dir. Pass an mne.Info to use those."
            )
        return make_stock_head(info or ch_type or "meg", fixed)
    check_type(info, "info", mne.Info)
    if not 1 <= check_number(pos, "pos") <= 30:
        raise ValueError(f"pos is the grid's step in mm, from 1 to 30; got {pos}.")

    meg, eeg = (_has(info, kind) and ch_type in (kind, None) for kind in ("meg", "eeg"))
    if not (meg or eeg):
        raise ValueError(
            f"info has no {(ch_type or 'MEG or EEG').upper()} channels. If they have "
            "another type, correct it with set_channel_types."
        )
    points = read_scalp_points(info, eeg)
    root = cache_folder("fitted-1")
    alignment = _alignment(points, root)
    if meg:
        _check_helmet(info, alignment)
    distances = report_distances(alignment, points, info["bads"])

    folder = _scaled_subject(find_anatomy(subjects_dir, root), root, alignment.scale)
    bem = _conductor(folder, eeg)
    rows = mne.pick_types(info, meg=meg, ref_meg=meg, exclude=[]).tolist()
    rows += [info["ch_names"].index(name) for name in points.electrodes if eeg]
    sensors = mne.pick_info(info, sorted(rows), verbose=False)
    fwd = _forward(sensors, alignment.trans, folder, bem, None if fixed else pos)
    return TemplateHead(
        info.copy(),
        fwd,
        bem,
        alignment.trans,
        folder.name,
        root,
        alignment.scale,
        distances,
    )


def _has(info: mne.Info, kind: str) -> bool:
    return bool(len(mne.pick_types(info, ref_meg=False, exclude=[], **{kind: True})))


def _check_helmet(info: mne.Info, alignment: Alignment) -> None:
    remedy = (
        "Pass the info of a recording with a measured head position (an empty room has "
        'none), or ch_type="eeg".'
    )
    if info["dev_head_t"] is None:
        raise ValueError(f"info has no device-to-head transform. {remedy}")
    rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    places = np.array([info["chs"][row]["loc"][:3] for row in rows])
    if not np.isfinite(places).all():
        raise ValueError("Some MEG channels have no position. Drop them.")
    heights = alignment.heights(mne.transforms.apply_trans(info["dev_head_t"], places))
    if heights.min() < -_DEEPEST_SENSOR or heights.min() > 0.1:
        where = "inside" if heights.min() < 0 else "away from"
        raise ValueError(
            f"MEG sensors are {1000 * abs(heights.min()):.0f} mm {where} the scalp, so "
            f"info['dev_head_t'] is probably not this head's position. {remedy}"
        )


def _digest(*things: Any) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:12]


def _alignment(points: ScalpPoints, root: Path) -> Alignment:
    def write(draft: Path) -> None:
        found = coregister(points)
        np.savez(draft / "alignment.npz", scale=found.scale, trans=found.trans["trans"])

    key = _digest(points.on_scalp.tolist(), points.landmarks.tolist(), points.by_name)
    with np.load(
        build_once(root / "alignments" / key, write) / "alignment.npz"
    ) as file:
        return Alignment(
            float(file["scale"]), mne.Transform("head", "mri", file["trans"])
        )


def _scaled_subject(source: Path, root: Path, scale: float) -> Path:
    logger.info(f"The template's anatomy is {source}")
    subject = f"{source.name}_{100 * scale:.0f}pct"
    if source.parent != root:  # the user's, to which an atlas may be added later
        files = [(path.name, path.stat().st_size) for path in copied_files(source)]
        subject += f"_{_digest(files)}"
    return build_once(
        root / subject,
        lambda draft: write_scaled_subject(draft, subject, source, scale),
    )


def _conductor(folder: Path, eeg: bool) -> mne.bem.ConductorModel:
    layers, ico = ((0.3, 0.006, 0.3), 3) if eeg else ((0.3,), 4)

    def write(draft: Path) -> None:
        model = mne.make_bem_model(folder.name, ico, layers, folder.parent)
        mne.write_bem_solution(draft / "bem-sol.fif", mne.make_bem_solution(model))

    place = build_once(folder / "models" / f"{len(layers)}-layer", write)
    return mne.read_bem_solution(place / "bem-sol.fif", verbose=False)


def _forward(
    sensors: mne.Info,
    trans: mne.transforms.Transform,
    folder: Path,
    bem: mne.bem.ConductorModel,
    pos: float | None,
) -> mne.Forward:
    """Give the forward of a grid, or of the cortex's normals if ``pos`` is None."""
    meg, eeg = _has(sensors, "meg"), _has(sensors, "eeg")

    def write(draft: Path) -> None:
        where = dict(subject=folder.name, subjects_dir=folder.parent)
        if pos is None:
            src = mne.setup_source_space(spacing="ico5", add_dist=False, **where)
        else:
            src = mne.setup_volume_source_space(
                pos=pos, bem=bem, mindist=5.0, add_interpolator=False, **where
            )
        # Reference sensors matter only to compensation, and MNE refuses KIT's.
        ignore_ref = not sensors.compensation_grade
        fwd = mne.make_forward_solution(
            sensors, trans, src, bem, meg=meg, eeg=eeg, ignore_ref=ignore_ref
        )
        mne.write_forward_solution(draft / "template-fwd.fif.gz", fwd)

    key = _digest(
        [
            (c["ch_name"], int(c["coil_type"]), c["loc"].tolist())
            for c in sensors["chs"]
        ],
        [comp["data"]["data"].tolist() for comp in sensors["comps"]],
        meg and sensors["dev_head_t"]["trans"].tolist(),
        trans["trans"].tolist(),
        pos and float(pos),
    )
    # Compressed, since the file has room for an MRI-sized table that is left empty.
    place = build_once(folder / "models" / key, write)
    with mne.use_log_level("warning"):
        fwd = mne.read_forward_solution(place / "template-fwd.fif.gz")
        if pos is None:
            mne.convert_forward_solution(fwd, force_fixed=True, copy=False)
    # The file may be from a recording with the same sensors and other bad channels.
    fwd["info"]["bads"] = [name for name in sensors["bads"] if name in fwd.ch_names]
    return fwd
