"""Reading a file, or saying in one line why that fails."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...support.messages import collecting, warn, warn_in_passing

_POINTERS = b"version https://git-lfs", b"/annex/objects/"
#: Readers' warnings that bear on no fit, or whose subject is checked after reading.
_NOISE = re.compile(
    "naming conventions"
    "|different (highpass|lowpass) filters|software filter|cutoff frequency"
    "|Invalid patient information|meas\\w* date|No PNT file"
    "|Data will be preloaded"
    "|'boundary' events|epoch has multiple events|sample index of -1"
    "|Could not inspect .set file|No info on DataPoints|no event annotations"
    "|Number of records from the header|expanding outside the data range"
    "|Fiducial point .* not found|Not setting positions? of|head radius"
    "|(invalid value|overflow|divide by zero) encountered",
    re.IGNORECASE,
)
_LOST_MARKS = re.compile(r"Omitted (\d+) annotation")


def read_file(reader: Callable[..., Any], path: Any, what: str) -> Any:
    """Read a file, and pass on the reader's warnings under the file's name.

    Parameters
    ----------
    reader : callable
        It is called as ``reader(path, verbose="warning")``.
    path : path-like | "fsaverage"
        The file.
    what : str
        The kind of file, for errors, as in "a forward".
    """
    if path != "fsaverage":
        check_file(Path(path))
    with collecting() as cautions, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        content = _call(reader, path, what)
    own = {caution.text for caution in cautions}
    texts = [
        str(each.message)
        for each in caught
        if issubclass(each.category, RuntimeWarning | UserWarning)
    ]
    for text in dict.fromkeys(texts):
        lost_marks = _LOST_MARKS.match(text)
        if text in own:
            warn_in_passing(text)
        elif lost_marks:
            warn(
                f"{Path(path).name}: {lost_marks[1]} mark(s) lie outside the data, and are "
                "left out. Check that the recording was not cut short in copying."
            )
        elif not _NOISE.search(text):
            warn(f"{Path(path).name}: {text}")
    return content


def _call(reader: Callable[..., Any], path: Any, what: str) -> Any:
    """Call a reader, and word its failure for the user."""
    try:
        return reader(path, verbose="warning")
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
