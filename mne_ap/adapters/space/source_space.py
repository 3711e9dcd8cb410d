"""The forward's locations and axes, labels on them, and dipoles given by the user."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import mne.transforms
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ...support.messages import listed, warn
from ..arguments import check_type
from .midplane import Midplane, read_midplane
from .trans_text import is_text, read_matrix

#: The share of a dipole's power off its main axis that is more than a model's error.
_TURNING = 0.01
FARTHEST_SNAP = 0.015  # m; beyond this a dipole is not in the source space at all
_DIPOLES = (mne.Dipole, mne.DipoleFixed)


@dataclass(frozen=True, eq=False)
class SourceSpace:
    """The locations of a source space."""

    #: In head coordinates, ``(n_locations, 3)``.
    positions: np.ndarray
    #: The kind of source space, as ``SourceSpaces.kind``.
    kind: str
    vertices: list[np.ndarray]
    subject: str | None
    #: None in what release 0.1.0 saved.
    midplane: Midplane | None = None
    #: The forward's head-to-MRI matrix. None if it was made without an MRI, and in what
    #: releases before 0.3.0 saved.
    to_mri: np.ndarray | None = None
    #: The outward normals of the cortical locations, which come first: shape
    #: (n_cortical, 3), in head coordinates. None without a cortex, and up to release 0.4.0.
    normals: np.ndarray | None = None


def read_space(fwd: mne.Forward) -> tuple[SourceSpace, np.ndarray]:
    """Read a forward's locations, and its columns' directions ``(n, n_axes, 3)``.

    Both come in head coordinates, even if the forward is in MRI coordinates.
    """
    positions = np.array(fwd["source_rr"], float)
    axes = np.array(fwd["source_nn"], float)
    vertices = [np.array(part["vertno"], np.int64) for part in fwd["src"]]
    n_axes = 1 if mne.forward.is_fixed_orient(fwd) else 3
    count = len(positions)
    if not count:
        raise ValueError("The forward has no source location. Use a larger label.")
    if not np.isfinite(positions).all():
        raise ValueError("The forward has locations that are NaN. Make it again.")
    sizes = {len(axes), fwd["sol"]["data"].shape[1], n_axes * sum(map(len, vertices))}
    if sizes != {n_axes * count}:
        raise ValueError(
            "The forward's gain, locations and source space differ in size. Make it "
            "again with mne.make_forward_solution."
        )
    to_head = as_transform(fwd["mri_head_t"], "mri", "head")
    normals = _cortical_normals(fwd)
    if fwd["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        normals = mne.transforms.apply_trans(to_head, normals, move=False)
        positions = mne.transforms.apply_trans(to_head, positions)
        axes = mne.transforms.apply_trans(to_head, axes, move=False)
    elif fwd["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        raise ValueError(
            f"The forward's coordinate frame is {fwd['coord_frame']}, neither head nor "
            "MRI. Make it again with mne.make_forward_solution."
        )
    subject = fwd["src"][0].get("subject_his_id")
    midplane, to_mri = read_midplane(to_head), np.linalg.inv(to_head["trans"])
    has_mri = subject is not None or midplane.frame == "MRI"
    space = SourceSpace(
        positions,
        fwd["src"].kind,
        vertices,
        subject,
        midplane,
        to_mri if has_mri else None,
        normals.astype(np.float32) if len(normals) else None,
    )
    return space, axes.reshape(count, n_axes, 3)


def _cortical_normals(fwd: mne.Forward) -> np.ndarray:
    """Give the normals of a forward's cortical locations as MNE takes them, in its frame.

    A forward that is fixed or in surface orientation has them as its last axis. Otherwise
    they are those that ``mne.convert_forward_solution`` would use: the mean over each
    location's patch if the source space has patches, or else the vertex's own.
    """
    hemispheres = [part for part in fwd["src"] if part["type"] == "surf"]
    if fwd["surf_ori"] or mne.forward.is_fixed_orient(fwd):
        axes = fwd["source_nn"].reshape(fwd["nsource"], -1, 3)
        return axes[: sum(len(part["vertno"]) for part in hemispheres), -1]
    normals = [np.empty((0, 3))]
    for part in hemispheres:
        if part.get("patch_inds") is None:
            normals.append(part["nn"][part["vertno"]])
        else:
            sums = [np.bincount(part["nearest"], x, part["np"]) for x in part["nn"].T]
            of_patches = np.column_stack([x[part["vertno"]] for x in sums])
            normals.append(
                of_patches / np.linalg.norm(of_patches, axis=1, keepdims=True)
            )
    return np.concatenate(normals)


def as_transform(trans: Any, fro: str, to: str) -> mne.transforms.Transform:
    """Read a head-MRI transform, given any way that MNE takes it, in one direction."""
    if trans is None:
        raise TypeError(
            "This needs trans, the head-MRI transform, with subject and subjects_dir. Only "
            "a fit on a template, or by localize with its subject at hand, knows its head."
        )
    if isinstance(trans, str) and trans == "fsaverage":
        trans = f"{mne.__path__[0]}/data/fsaverage/fsaverage-trans.fif"
    if isinstance(trans, str | os.PathLike) and is_text(Path(trans).expanduser()):
        matrix = read_matrix(Path(trans).expanduser())
        trans = mne.transforms.Transform("head", "mri", matrix)
    elif isinstance(trans, str | os.PathLike):
        trans = mne.read_trans(trans, verbose=False)
    check_type(trans, "trans", mne.transforms.Transform)
    if not np.isfinite(trans["trans"]).all():
        raise ValueError(
            "The head-MRI transform holds NaN. Do the coregistration again."
        )
    wanted = mne.transforms.Transform(fro, to)
    for candidate in (trans, mne.transforms.invert_transform(trans)):
        if (candidate["from"], candidate["to"]) == (wanted["from"], wanted["to"]):
            return candidate
    raise ValueError(
        f"trans must link head and MRI coordinates, but goes from {trans.from_str} to "
        f"{trans.to_str}. Pass the -trans.fif file of the coregistration."
    )


def is_mask(label: Any) -> bool:
    """Tell whether a ``label`` is an array of booleans."""
    return isinstance(label, np.ndarray) and label.dtype == bool


def label_locations(label: Any, fwd: mne.Forward) -> np.ndarray | None:
    """List the forward's locations inside one label or several; None for all."""
    if label is None:
        return None
    src = fwd["src"]
    inside = [np.zeros(len(part["vertno"]), bool) for part in src]
    for item in label if isinstance(label, list | tuple) else [label]:
        if is_mask(item):
            sizes = np.cumsum([len(part) for part in inside])
            if item.shape != (sizes[-1],):
                raise ValueError(
                    f"label is a mask of shape {item.shape}, but the forward has "
                    f"{sizes[-1]} locations. Make it from the same forward."
                )
            for part, own in zip(inside, np.split(item, sizes[:-1]), strict=True):
                part |= own
        elif isinstance(item, str):
            names = [part.get("seg_name") for part in src]
            if item not in names:
                known = listed(filter(None, names)) if any(names) else "none"
                raise ValueError(
                    f"label {item!r} is not a volume of the source space (it has "
                    f"{known}). The name of a region needs a subject with FreeSurfer's "
                    "aparc, in subjects_dir. For a label file, pass mne.read_label(fname)."
                )
            inside[names.index(item)][:] = True
        elif isinstance(item, mne.BiHemiLabel):
            _mark(item.lh, src, inside)
            _mark(item.rh, src, inside)
        elif isinstance(item, mne.Label):
            _mark(item, src, inside)
        else:
            raise TypeError(
                "label must be a Label, a BiHemiLabel, the name of a volume, a mask "
                f"of the locations or a list of these, got {type(item).__name__}."
            )
    locations = np.flatnonzero(np.concatenate(inside))
    if not len(locations):
        raise ValueError(
            "The label holds none of the forward's locations. Use a larger label or a "
            "denser source space."
        )
    return locations


def _mark(label: mne.Label, src: mne.SourceSpaces, inside: list[np.ndarray]) -> None:
    if src.kind not in ("surface", "mixed"):
        raise ValueError(
            f"A cortical label needs a surface source space, not a {src.kind} one. "
            "Name a volume of the source space instead, or make a smaller forward."
        )
    subject = src[0].get("subject_his_id")
    if label.subject and subject and label.subject != subject:
        raise ValueError(
            f"The label belongs to subject {label.subject!r}, the forward to "
            f"{subject!r}. Morph it first, with label.morph."
        )
    hemi = ("lh", "rh").index(label.hemi)
    inside[hemi] |= np.isin(src[hemi]["vertno"], label.vertices)


def read_dipoles(dipoles: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give positions and orientations ``(n, 3)``, each at its dipole's best moment."""
    if dipoles is None:
        dipoles = []
    elif isinstance(dipoles, str | os.PathLike):
        if Path(dipoles).suffix.lower() == ".json":
            raise ValueError(
                f"For a saved model, pass {name}=read_source_model(fname)."
            )
        dipoles = [mne.read_dipole(Path(dipoles).expanduser(), verbose=False)]
    elif isinstance(dipoles, _DIPOLES):
        dipoles = [dipoles]
    if not isinstance(dipoles, list | tuple) or not all(
        isinstance(dipole, _DIPOLES) for dipole in dipoles
    ):
        raise TypeError(
            f"{name} must be an mne.Dipole, an mne.DipoleFixed, a list of them (such as "
            f"a DipoleFit), a SourceModel or a .dip file, got {type(dipoles).__name__}."
        )
    rows = [row for dipole in dipoles for row in _pos_ori(dipole, name)]
    found = np.array(rows, float).reshape(-1, 2, 3).swapaxes(0, 1)
    if not np.isfinite(found).all() or not found[1].any(axis=1).all():
        raise ValueError(f"Each dipole in {name} needs a position and an orientation.")
    return found[0], found[1] / np.linalg.norm(found[1], axis=1, keepdims=True)


def turning_share(moments: np.ndarray) -> np.ndarray:
    """Give the share of ``(..., 3, n_times)`` moments' power off their main axis."""
    power = np.linalg.eigvalsh(moments @ moments.swapaxes(-1, -2)).clip(0)
    return power[..., :2].sum(axis=-1) / (power.sum(axis=-1) + 1e-300)


def warn_if_turning(dipoles: Any) -> None:
    """Warn of known dipoles that the orientation at their peak does not stand for."""
    for dipole in dipoles if isinstance(dipoles, list | tuple) else [dipoles]:
        if isinstance(dipole, mne.Dipole) and len(_pos_ori(dipole, "known")) == 1:
            share = turning_share(np.nan_to_num(dipole.ori.T * dipole.amplitude))
            if share > _TURNING:
                warn(
                    f"A known dipole turns, with {100 * share:.0f} % of its power off its "
                    "main axis, but is held in the orientation of its peak. Pass "
                    "rotating=True, or one sample of it, as in dip[0]."
                )


def _pos_ori(dipole: Any, name: str) -> list[np.ndarray]:
    """Give six numbers a source; Xfit and MNE's GUI put several into one object."""
    if isinstance(dipole, mne.DipoleFixed):
        chs = dipole.info["chs"]
        return [ch["loc"][:6] for ch in chs if ch["kind"] == FIFF.FIFFV_DIPOLE_WAVE]
    moves = np.ptp(dipole.pos, axis=0).max() > 1e-6
    # The GUI joins their names with semicolons. A .bdip file keeps no names, but the
    # times of one source always rise.
    each_named = (dipole.name or "").count(";") + 1 == len(dipole.times)
    if each_named or (moves and (np.diff(dipole.times) <= 0).any()):
        return list(np.c_[dipole.pos, dipole.ori])
    if moves:
        raise ValueError(
            f"A dipole in {name} moves over time. Pick one sample, as in "
            "dip[int(dip.gof.argmax())]. If each sample is a source, pass list(dip). For "
            "a file, dip is mne.read_dipole(fname)."
        )
    peak = np.abs(dipole.amplitude).argmax()
    return [np.r_[dipole.pos[peak], dipole.ori[peak]]]


def snap(positions: np.ndarray, grid: np.ndarray, name: str) -> np.ndarray:
    """Give the nearest grid point of each position, which must be close."""
    nearest = np.empty(len(positions), int)
    for i, position in enumerate(positions):
        distances = np.linalg.norm(grid - position, axis=1)
        nearest[i], distance = distances.argmin(), distances.min()
        if distance > FARTHEST_SNAP:
            raise ValueError(
                f"Dipole {i} of {name} is {1000 * distance:.0f} mm from the nearest "
                "usable location. Give it in head coordinates and metres, inside the "
                "source space (for init, inside the label)."
            )
        if distance > 1e-6:
            logger.info(
                f"Dipole {i} of {name} moves {1000 * distance:.1f} mm to the grid"
            )
    return nearest


def as_positions(value: Any, name: str) -> np.ndarray:
    """Give the ``(n, 3)`` positions of dipoles, or check an array of them."""
    if isinstance(value, str | os.PathLike):
        return read_dipoles(value, name)[0]
    items = [value] if isinstance(value, _DIPOLES) else list(value)
    if all(isinstance(item, _DIPOLES) for item in items):
        return read_dipoles(items, name)[0]
    positions = np.atleast_2d(np.asarray(items, float))
    if positions.shape[1:] != (3,) or not (np.abs(positions) < 1).all():
        raise ValueError(
            f"{name} must be dipoles, or an (n, 3) array of head coordinates in metres."
        )
    return positions
