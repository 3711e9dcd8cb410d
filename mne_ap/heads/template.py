"""``make_template_head``: a forward and an anatomy for a subject without an MRI."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne
import mne.bem
import mne.transforms
import numpy as np
from mne.io.constants import FIFF
from mne.utils import verbose

from ..adapters.arguments import check_type
from ..adapters.prepared import CONDUCTIVITY
from ..adapters.sensors.channels import good_names, with_entries
from ..support.messages import Caution, collecting, keep
from ..support.numbers import check_number
from .alignment.coregistration import (
    Alignment,
    coregister,
    free_proportions,
    report_distances,
)
from .alignment.points import ScalpPoints, read_scalp_points
from .anatomy import find_anatomy
from .cache import build_once, digest
from .carried import carry_forward
from .forward import has_channels, make_conductor, make_forward, tie_to_mri
from .record import TemplateHead
from .stock import make_stock_head
from .subjects import scaled_subject

#: The options that measure best (``examples/benchmarks/template.py``).
BEST: dict[str, Any] = dict(
    pos=6.5, scale_mode="3-axis", conductivity=(0.3, 0.01, 0.3), shared_bem=True
)

_CONDUCTIVITY = (0.3, 0.006, 0.3)
_BRAIN = _CONDUCTIVITY[:1]
_TISSUES = (1e-4, 3.0)  # S/m, from far below bone's to above cerebrospinal fluid's
_STEPS = (2, 30)  # mm; 2 gives 200,000 points, and 1 a lead field of several GB
_MOST_REMEMBERED = 4  # caps
_DEEPEST_SENSOR = 0.01  # m inside the scalp; OPMs touch it, and the template may be big


@verbose
def make_template_head(
    info: mne.Info | str | None = None,
    *,
    ch_type: str | None = None,
    fixed: bool = False,
    pos: float = 5.0,
    conductivity: Sequence[float] = _CONDUCTIVITY,
    scale_mode: str = "uniform",
    shared_bem: bool = False,
    subjects_dir: str | os.PathLike | None = None,
    verbose: bool | str | None = None,
) -> TemplateHead:
    """Fit fsaverage to your sensors, and compute its forward; see :doc:`/howto/heads`.

    Nothing is downloaded. The result is kept in the folder named by the environment
    variable ``MNE_AP_CACHE``, or else in the user's cache; it is safe to delete.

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
        The step (mm) of the grid that fills the skull, from 2 to 30; for an
        ``mne.Info`` without ``fixed``.
    conductivity : tuple of float
        Of brain, skull and scalp (S/m), for an ``mne.Info``. MEG alone does not depend
        on it.
    scale_mode : "uniform" | "3-axis"
        Whether the template keeps its proportions, or gets the head's width, length and
        height; for an ``mne.Info``. Three axes also use the electrodes' 10-20 names, and
        are nearer the truth. Points that show no whole head keep the proportions.
    shared_bem : bool
        Whether all EEG caps share one solved template, which is stretched to each head
        with its grid; for an ``mne.Info`` without ``fixed``. A new cap then needs no BEM.
        The forward is exact for one scale, and otherwise differs from that of ``bem``,
        so leave this out for :func:`refine_dipoles`. MEG and spherical montages always
        get a BEM of their own.

        .. versionadded:: 0.4.0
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

    Examples
    --------
    >>> import mne_ap
    >>> head = mne_ap.make_template_head("meg", fixed=True)  # or evoked.info
    >>> head.fwd["nchan"], head.fwd["nsource"]
    (306, 15002)
    """
    for kind in (ch_type, info if isinstance(info, str) else None):
        if kind not in ("meg", "eeg", None):
            raise ValueError(
                f'ch_type must be "meg" or "eeg", got {kind!r}. For your own sensors, '
                "pass an mne.Info."
            )
    if scale_mode not in ("uniform", "3-axis"):
        raise ValueError(
            f'scale_mode must be "uniform" or "3-axis", got {scale_mode!r}.'
        )
    layers = _check_conductivity(conductivity)
    if info is None or isinstance(info, str):
        options = pos, layers, scale_mode, shared_bem, subjects_dir
        if options != (5.0, _CONDUCTIVITY, "uniform", False, None) or (
            info and ch_type
        ):
            raise ValueError(
                "The ready-made sensors take one type, and none of pos, conductivity, "
                "scale_mode, shared_bem and subjects_dir. Pass an mne.Info to use those."
            )
        return make_stock_head(info or ch_type or "meg", fixed)
    if isinstance(info, mne.time_frequency.CrossSpectralDensity):
        raise TypeError(
            "A cross-spectrum holds no sensor positions. Pass the info of the epochs "
            "that it was computed from."
        )
    check_type(info, "info", mne.Info)
    if not _STEPS[0] <= check_number(pos, "pos") <= _STEPS[1]:
        raise ValueError(
            f"pos is the grid's step in mm, from {_STEPS[0]} to {_STEPS[1]}; got {pos}. "
            "A finer grid exhausts the memory: use refine_dipoles to leave the grid."
        )
    if shared_bem and fixed:
        raise ValueError(
            "shared_bem=True is for a volume grid. Leave out it, or fixed."
        )
    step = None if fixed else float(pos)
    head = _fit(info, ch_type, subjects_dir, step, layers, scale_mode, shared_bem)
    if not shared_bem:
        _ = head.bem  # it is solved already
    if not fixed:
        tie_to_mri(head.fwd["src"][0], head.subjects_dir / head.subject)
    return head


def _fit(
    info: mne.Info,
    ch_type: str | None,
    subjects_dir: str | os.PathLike | None,
    pos: float | None,
    conductivity: tuple[float, ...],
    scale_mode: str,
    shared_bem: bool,
) -> TemplateHead:
    """Give the head, whose forward makes no images yet."""
    meg, eeg = (has_channels(info, x) and ch_type in (x, None) for x in ("meg", "eeg"))
    if not (meg or eeg):
        good_names(info)  # refuses current source density, which must not be retyped
        raise ValueError(
            f"info has no {(ch_type or 'MEG or EEG').upper()} channels. If they have "
            "another type, correct it with set_channel_types."
        )
    points = read_scalp_points(info, eeg, meg)
    rows = mne.pick_types(info, meg=meg, ref_meg=meg, exclude=[]).tolist()
    rows += [info["ch_names"].index(name) for name in points.electrodes if eeg]
    # Without the digitization, since a scanned head shape is slow to copy.
    sensors = mne.pick_info(with_entries(info, dig=None), sorted(rows), verbose=False)
    alignment = _alignment(points, scale_mode)
    if meg:
        _check_references(sensors)
        _check_helmet(info, alignment)
    distances = report_distances(alignment, points, info["bads"])

    source, scales, trans = (
        find_anatomy(subjects_dir),
        alignment.scales,
        alignment.trans,
    )
    folder, layers = scaled_subject(source, scales), conductivity if eeg else _BRAIN
    # A sphere stretches the template so far that sharing would cost 4 mm.
    if shared_bem and pos and not (meg or points.idealized):
        fwd = carry_forward(sensors, trans, folder.name, source, scales, layers, pos)
    else:
        fwd = make_forward(sensors, trans, folder, layers, pos)
    fwd[CONDUCTIVITY] = layers
    return TemplateHead(
        info.copy(),
        fwd,
        partial(_conductor, source, scales, layers),
        trans,
        folder.name,
        folder.parent,
        alignment.scale,
        distances,
        layers,
    )


def _conductor(
    source: Path, scales: np.ndarray, layers: tuple[float, ...]
) -> mne.bem.ConductorModel:
    return make_conductor(scaled_subject(source, scales), layers)


class Fitted(NamedTuple):
    """A template's forward, which makes no images, and its head in words."""

    fwd: mne.Forward
    description: str


class TemplateForwards:
    """The forwards of the best template, made once for sensors that are alike."""

    def __init__(self, subjects_dir: str | os.PathLike | None) -> None:
        self._subjects_dir = subjects_dir
        self._made: dict[str, tuple[Fitted, list[Caution]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker reads the cache itself.
        return TemplateForwards, (self._subjects_dir,)

    def fitted(self, info: mne.Info) -> Fitted:
        """Give the template for some sensors."""
        sensors = mne.pick_types(info, meg=True, eeg=True, ref_meg=True, exclude=[])
        chs, seat = [info["chs"][row] for row in sensors], info["dev_head_t"]
        key = digest(
            [(ch["ch_name"], int(ch["coil_type"]), ch["loc"].tobytes()) for ch in chs],
            [point["r"].tobytes() for point in info["dig"] or ()],
            seat and seat["trans"].tobytes(),
        )
        if key not in self._made:
            if len(self._made) == _MOST_REMEMBERED:
                del self._made[next(iter(self._made))]
            with collecting() as heard:
                head = _fit(info, None, self._subjects_dir, **BEST)
            fitted = Fitted(head.fwd, describe_template(head))
            self._made[key] = fitted, heard
        fitted, heard = self._made[key]
        keep(heard)
        fitted.fwd["info"]["bads"] = [
            x for x in info["bads"] if x in fitted.fwd.ch_names
        ]
        return fitted


def describe_template(head: TemplateHead) -> str:
    """Say what a methods section needs of a fitted template."""
    assert head.distances is not None
    text = f"the template fsaverage, scaled by {head.scale:.2f}"
    if len(head.distances):
        median = 1000 * np.median(head.distances)
        text += f" to lie a median of {median:.1f} mm from the points on the scalp"
    sigmas = ", ".join(f"{sigma:.3g}" for sigma in head.conductivity)
    return f"{text}; {len(head.conductivity)}-layer BEM of {sigmas} S/m"


def _check_conductivity(conductivity: Sequence[float]) -> tuple[float, ...]:
    order = f"those of brain, skull and scalp in S/m, such as {_CONDUCTIVITY}"
    if not isinstance(conductivity, Sequence | np.ndarray) or np.shape(
        conductivity
    ) != (3,):
        raise ValueError(
            f"conductivity takes three numbers, {order}; got {conductivity!r}."
        )
    layers = tuple(float(check_number(x, "conductivity")) for x in conductivity)
    if not all(_TISSUES[0] <= x <= _TISSUES[1] for x in layers) or layers[1] > min(
        layers
    ):
        raise ValueError(
            f"conductivity must be {order}: from {_TISSUES[0]} to {_TISSUES[1]}, and the "
            f"skull's the least. Got {layers}."
        )
    return layers


def _check_references(sensors: mne.Info) -> None:
    coils = [
        ch["coil_type"] for ch in sensors["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH
    ]
    # FIF keeps CTF's grade in the upper half of the coil type.
    if (grade := max(coils) >> 16) and not sensors["comps"]:
        raise ValueError(
            f"The data have CTF compensation grade {grade}, but lack reference channels "
            'that the field computation needs. Keep them all: pick(["meg", "ref_meg"]).'
        )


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


def _alignment(points: ScalpPoints, scale_mode: str) -> Alignment:
    def write(draft: Path) -> None:
        found = coregister(points)
        if scale_mode == "3-axis":
            found = free_proportions(found, points)
        np.savez(
            draft / "alignment.npz",
            scales=found.scales,
            trans=found.trans["trans"],
            overruled=np.array(found.overruled, str),
        )

    key = digest(
        points.on_scalp.tolist(),
        points.landmarks.tolist(),
        points.by_name,
        points.self_sufficient,
        scale_mode,
        points.ten_twenty and list(points.electrodes),
    )
    with np.load(build_once(f"alignments-3/{key}", write) / "alignment.npz") as file:
        trans = mne.Transform("head", "mri", file["trans"])
        return Alignment(file["scales"], trans, tuple(file["overruled"].tolist()))
