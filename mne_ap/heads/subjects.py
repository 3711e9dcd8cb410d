"""The names of template subjects, each of which says how to build the subject again."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .anatomy import (
    OFFLINE,
    SUBJECTS,
    copied_files,
    find_anatomy,
    offline_anatomy,
    write_scaled_subject,
)
from .cache import build_once, checksum, digest, find_built
from .fsaverage import SCALES
from .stock import SUBJECT, stock_subject

_PERCENT = "[1-9][0-9]{1,2}"
_SIZE = f"({_PERCENT}(?:x{_PERCENT}x{_PERCENT})?)pct"  # one for all axes, or three
#: The offline anatomy at a size, or the user's at a size and with a digest of its files.
_NAME = re.compile(f"{OFFLINE}_{_SIZE}|fsaverage_{_SIZE}_[0-9a-f]{{12}}")


def is_template(subject: str | None) -> bool:
    """Tell whether a forward's subject is one of ``make_template_head``'s."""
    return subject == SUBJECT or template_scales(subject) is not None


def template_subjects_dir(subject: str | None) -> Path | None:
    """Give the folder that holds a template's subject, built if need be; else None."""
    if subject == SUBJECT:
        return stock_subject().parent
    if subject is None or (scales := template_scales(subject)) is None:
        return None
    if folder := find_built(f"{SUBJECTS}/{subject}"):
        return folder.parent
    source = offline_anatomy() if subject.startswith(OFFLINE) else find_anatomy(None)
    place = SUBJECTS
    if (own := _name(source, scales)) != subject:
        # Kept apart, so that it is never served to a user who has the original.
        place += f"/like-{own}"
    return _build(place, subject, source, scales).parent


def find_subjects_dir(subject: str | None, given: Any) -> Any:
    """Give a folder that holds a subject: the one given, MNE's, or a template's own."""
    if subject is None:
        return None
    for place in filter(None, (given, mne.get_config("SUBJECTS_DIR"))):
        if (Path(place).expanduser() / subject).is_dir():
            return Path(place).expanduser()
    with suppress(ImportError):  # without the template extra, there is no anatomy
        return template_subjects_dir(subject)
    return None


def scaled_subject(source: Path, scales: np.ndarray) -> Path:
    """Give the folder of an anatomy's copy at another size."""
    return _build(SUBJECTS, _name(source, scales), source, scales)


def _build(place: str, subject: str, source: Path, scales: np.ndarray) -> Path:
    logger.info(f"The template's anatomy is {source}")
    write = partial(write_scaled_subject, subject=subject, source=source, scales=scales)
    return build_once(f"{place}/{subject}", write)


def _name(source: Path, scales: np.ndarray) -> str:
    sizes = [f"{100 * scale:.0f}" for scale in scales]
    name = f"{source.name}_{'x'.join(sizes) if len(set(sizes)) > 1 else sizes[0]}pct"
    if source.name == OFFLINE:
        return name
    files = [(path.name, checksum(path)) for path in copied_files(source)]
    return f"{name}_{digest(files)}"


def template_scales(subject: str | None) -> np.ndarray | None:
    """Give the scale of each axis of a template that was fitted to a head; else None."""
    if not (isinstance(subject, str) and (match := _NAME.fullmatch(subject))):
        return None
    scales = np.resize([int(x) / 100 for x in (match[1] or match[2]).split("x")], 3)
    return scales if SCALES[0] <= scales.min() and scales.max() <= SCALES[1] else None
