"""The names of template subjects, each of which says how to build the subject again."""

import re
from functools import partial
from pathlib import Path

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

_SIZE = "([1-9][0-9]{1,2})pct"
#: The offline anatomy at a size, or the user's at a size and with a digest of its files.
_NAME = re.compile(f"{OFFLINE}_{_SIZE}|fsaverage_{_SIZE}_[0-9a-f]{{12}}")


def is_template(subject: str | None) -> bool:
    """Tell whether a forward's subject is one of ``make_template_head``'s."""
    return subject == SUBJECT or _read_scale(subject) is not None


def template_subjects_dir(subject: str | None) -> Path | None:
    """Give the folder that holds a template's subject, built if need be; else None."""
    if subject == SUBJECT:
        return stock_subject().parent
    if subject is None or (scale := _read_scale(subject)) is None:
        return None
    if folder := find_built(f"{SUBJECTS}/{subject}"):
        return folder.parent
    source = offline_anatomy() if subject.startswith(OFFLINE) else find_anatomy(None)
    place = SUBJECTS
    if (own := _name(source, scale)) != subject:
        # Kept apart, so that it is never served to a user who has the original.
        place += f"/like-{own}"
    return _build(place, subject, source, scale).parent


def scaled_subject(source: Path, scale: float) -> Path:
    """Give the folder of an anatomy's copy at another size."""
    return _build(SUBJECTS, _name(source, scale), source, scale)


def _build(place: str, subject: str, source: Path, scale: float) -> Path:
    logger.info(f"The template's anatomy is {source}")
    write = partial(write_scaled_subject, subject=subject, source=source, scale=scale)
    return build_once(f"{place}/{subject}", write)


def _name(source: Path, scale: float) -> str:
    name = f"{source.name}_{100 * scale:.0f}pct"
    if source.name == OFFLINE:
        return name
    files = [(path.name, checksum(path)) for path in copied_files(source)]
    return f"{name}_{digest(files)}"


def _read_scale(subject: str | None) -> float | None:
    if not (isinstance(subject, str) and (match := _NAME.fullmatch(subject))):
        return None
    scale = int(match[1] or match[2]) / 100
    return scale if SCALES[0] <= scale <= SCALES[1] else None
