"""Records on disk. The format is described in ``doc/format.rst``."""

import hashlib
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...adapters.space.sources import SourceSpace
from ...support.messages import warn
from ...support.optional import require
from ..dipoles import FITTED_KEYS, make_dipoles
from ..parts import Confidence, FitRecord, Posterior, Recording, SearchLog, Sources
from .consistency import check_shapes, check_values
from .encoding import decode, encode

FORMAT_VERSION = 3

_TITLE = "mne_ap"
#: The entries of a file that are the record's parts, in its order, and their types.
_PARTS = {
    "sources": Sources,
    "trace": SearchLog,
    "recording": Recording,
    "sites": SourceSpace,
    "maps": np.ndarray | None,
    "confidence": Confidence | None,
    "posterior": Posterior | None,
}
# HDF5 leaves a block at the start to its user. Ours holds the checksum of the rest.
_HEADER_SIZE = 512
_HEADER_START = b"mne_ap sha256 "


def check_target(fname: Any, overwrite: bool) -> Path:
    """Refuse a name that a fit cannot, or may not, be saved under."""
    target = Path(fname).expanduser()
    if target.suffix not in (".h5", ".hdf5"):
        raise ValueError(
            f"A fit is saved as HDF5, so {target.name!r} must end in .h5, by convention "
            "-ap.h5. For a .dip file, save one dipole: fit[0].save(...)."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {target.parent} does not exist. Create it."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. To replace it, pass overwrite=True.")
    require("h5io", "hdf5", "Saving a fit")
    return target


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a draft to write, which then takes the target's place and permissions."""
    target = target.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".mne_ap") as folder:
        yield (draft := Path(folder) / target.name)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # a full network disk may say so only now
        if target.exists():
            with suppress(OSError, AttributeError):  # not our group; Windows
                os.chown(draft, -1, target.stat().st_gid)
            shutil.copymode(target, draft)
        os.replace(draft, target)


def write_record(fit: FitRecord, names: list[str], fname: Any, overwrite: bool) -> None:
    """Write beside the target and rename, so that a failure harms no earlier file."""
    target = check_target(fname, overwrite)
    fit = fit.with_maps()
    state = dict(zip(_PARTS, (getattr(fit, f.name) for f in fields(fit)), strict=False))
    if changed := list(fit.edited):
        warn(
            f"Dipole(s) {changed} were changed after the fit, and are saved as they were "
            f"fitted. To keep a change, save that dipole: fit[{changed[0]}].save(...)."
        )
    state["dipoles"] = [
        {key: getattr(dipole, key) for key in FITTED_KEYS} | {"name": name}
        for dipole, name in zip(make_dipoles(fit), names, strict=True)
    ]
    content = _as_bytes(encode(state) | {"format_version": FORMAT_VERSION})
    with replacing(target) as draft:
        draft.write_bytes(content)


def _as_bytes(state: dict[str, Any]) -> bytes:
    """Build the file in memory: after a failed write, HDF5 crashes Python at exit."""
    import h5io
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=_HEADER_SIZE) as file:
        h5io.write_hdf5(file, state, title=_TITLE)
    body = buffer.getvalue()[_HEADER_SIZE:]
    return _header(body) + body


def _header(body: bytes) -> bytes:
    line = _HEADER_START + hashlib.sha256(body).hexdigest().encode() + b"\n"
    return line.ljust(_HEADER_SIZE, b"\0")


def read_record(fname: Any) -> tuple[FitRecord, list[mne.Dipole]]:
    """Read a record, and its dipoles as they were saved."""
    h5io = require("h5io", "hdf5", "Reading a fit")
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    content = path.read_bytes()
    header, body = content[:_HEADER_SIZE], content[_HEADER_SIZE:]
    version = _read_version(path, header)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this mne_ap reads only up to "
            f"{FORMAT_VERSION}. Upgrade mne_ap."
        )
    if (version != 1 or header.startswith(_HEADER_START)) and header != _header(body):
        raise _damaged(path)
    try:
        return _from_state(h5io.read_hdf5(path, title=_TITLE))
    except Exception as error:  # HDF5 and FIF readers fail in many ways on bad bytes
        raise _damaged(path) from error


def _damaged(path: Path) -> OSError:
    return OSError(f"{path} is truncated or damaged. Copy or save it again.")


def _read_version(path: Path, header: bytes) -> int:
    """Read the version alone, since a newer file's other entries may not decode."""
    import h5py

    ours = header.startswith(_HEADER_START) or not any(header)
    try:
        if ours or h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                if ours or _TITLE in file:
                    return int(file[f"{_TITLE}/key_format_version"][0])
    except Exception as error:
        raise _damaged(path) from error
    raise ValueError(
        f"{path} is not a fit saved by DipoleFit.save. For a .dip or .bdip file, use "
        "mne.read_dipole."
    )


def _from_state(state: dict[str, Any]) -> tuple[FitRecord, list[mne.Dipole]]:
    state.setdefault("posterior", None)  # version 1 has none
    fit = FitRecord(*(decode(state[name], kind) for name, kind in _PARTS.items()))
    check_shapes(fit)
    if state["format_version"] == 1:
        check_values(fit.sources, fit.recording)
    dipoles = [mne.Dipole(**dipole) for dipole in state["dipoles"]]
    if len(dipoles) != fit.n_dipoles:
        raise ValueError("A dipole is missing.")
    for dipole in dipoles:
        count = len(dipole.times)
        shapes = [
            x.shape for x in (dipole.pos, dipole.ori, dipole.amplitude, dipole.gof)
        ]
        if shapes != [(count, 3), (count, 3), (count,), (count,)]:
            raise ValueError(f"A dipole's arrays have shapes {shapes}.")
    return fit, dipoles
