"""The folder in which template heads are kept between runs."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import mne
from mne.utils import logger


def cache_folder(name: str) -> Path:
    """Give a part of the cache; change its ``name`` whenever its contents change."""
    cache = os.environ.get("MNE_AP_CACHE") or Path.home() / ".cache" / "mne_ap"
    return Path(cache).expanduser().absolute() / name


def build_once(target: Path, write: Callable[[Path], None]) -> Path:
    """Fill a folder aside and rename it, so that no half-built one is ever read."""
    if target.is_dir():
        return target
    logger.info(f"Building {target} (first use only)")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=target.parent))
    try:
        with mne.use_log_level("warning"):
            write(draft)
        try:
            draft.rename(target)
        except OSError:
            if not target.is_dir():  # else another process was faster
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return target
