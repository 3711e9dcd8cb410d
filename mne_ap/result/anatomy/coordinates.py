"""Where in the subject's brain a position is."""

from pathlib import Path
from typing import Any

import mne
import mne.transforms
import mne.utils
import numpy as np

from ...adapters.space.mri import mri_to_mni
from ...adapters.space.source_space import SourceSpace, as_transform
from ...heads.subjects import find_subjects_dir, is_template
from ...support.messages import warn
from ..parts import FitRecord
from .regions import find_regions

_OTHER_TRANS = 1e-3  # m that a location may move: far above a text file's rounding


def own_subjects_dir(fit: FitRecord) -> Path | None:
    """Find the folder that holds a fit's subject, beginning with the one it remembers."""
    made = fit.log.provenance
    return find_subjects_dir(fit.space.subject, made and made.subjects_dir)


def own_head(
    fit: FitRecord, trans: Any, subject: str | None, subjects_dir: Any
) -> tuple[Any, str | None, Any]:
    """Fill in what the user left out, for a fit on a template or by ``localize``.

    Other fits need ``trans``, as a sign that their subject's files are at hand.
    """
    own, to_mri = fit.space.subject, fit.space.to_mri
    if not (is_template(own) or fit.by_localize) or subject not in (None, own):
        return trans, subject, subjects_dir
    if subjects_dir is None:
        subjects_dir = own_subjects_dir(fit)
    if trans is None and to_mri is not None and (subjects_dir or subject) and own:
        return mne.transforms.Transform("head", "mri", to_mri), own, subjects_dir
    return trans, subject, subjects_dir


def warn_if_other_head(space: SourceSpace, trans: Any, subject: str | None) -> None:
    """Warn of a brain or a coregistration that is not the forward's.

    Neither is refused: a folder may be renamed, and a forward made without the MRI.
    """
    if subject and (fitted := space.subject) and subject != fitted:
        warn(
            f"The forward was made for subject {fitted!r}, not {subject!r}. Unless these "
            "are the same MRI, the coordinates, regions and drawings are wrong: pass "
            f"subject={fitted!r} and that subject's trans."
        )
    elif trans is not None and space.to_mri is not None:
        change = as_transform(trans, "head", "mri")["trans"] - space.to_mri
        shifts = mne.transforms.apply_trans(change, space.positions)
        if (shift := np.linalg.norm(shifts, axis=1).max()) > _OTHER_TRANS:
            warn(
                "trans is not the one that the forward was made with: it puts sources "
                f"up to {1000 * shift:.0f} mm elsewhere in the MRI, so the coordinates, "
                'regions and drawings are wrong. Pass fwd["mri_head_t"].'
            )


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
    try:
        to_mni = mri_to_mni(folder)
    except OSError:
        warn(
            f"Subject {subject!r} gets no MNI coordinates: they need T1.mgz and "
            f"transforms/talairach.xfm in {folder / 'mri'}."
        )
    else:
        in_mni = mne.transforms.apply_trans(to_mni, 1000 * in_mri)
        table |= {f"mni_{x}_mm": in_mni[:, i] for i, x in enumerate("xyz")}
    if (regions := find_regions(1000 * in_mri, folder, parcellation)) is not None:
        table["region"] = regions
    return table
