"""Reading a file, or saying in one line why that fails."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

_POINTERS = b"version https://git-lfs", b"/annex/objects/"


def read_file(reader: Callable[..., Any], path: Any, what: str) -> Any:
    """Call ``reader(path, verbose="error")``; ``what`` is the kind of file, in words."""
    if path != "fsaverage":
        check_file(Path(path))
    try:
        return reader(path, verbose="error")
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        if isinstance(error, FileNotFoundError):
            raise FileNotFoundError(
                f"{path} needs another file, which is missing or was renamed: {error}"
            ) from error
        if isinstance(error, ImportError) or "be installed" in str(error):
            raise ImportError(
                f"Reading {path} needs another package: {error} The usual ones come with "
                'pip install ".[readers]" in the mne_ap checkout.'
            ) from error
        raise ValueError(f"{path} is not {what}, or is damaged: {error}") from error


def check_file(path: Path) -> None:
    """Refuse what is not there, or only stands in for a file."""
    if not (path.exists() or path.is_symlink()):
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        return
    opening = _POINTERS[1]
    if path.exists():
        with path.open("rb") as file:
            opening = file.read(32)
    if not opening:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    if opening.startswith(_POINTERS):
        raise FileNotFoundError(
            f"{path} only points to data that are not here. Fetch them, as with datalad "
            "get or git lfs pull."
        )
