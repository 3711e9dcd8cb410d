"""Records on disk. The format is described in ``doc/reference/format.rst``."""

import hashlib
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

from ...adapters.space.source_space import SourceSpace
from ...support.messages import Caution, warn
from ...support.optional import require
from ..dipoles import FITTED_KEYS, make_dipoles
from ..parts import (
    Confidence,
    FitRecord,
    Posterior,
    SearchLog,
    Sources,
    Traces,
    Waveforms,
)
from ..recording import Recording
from .consistency import check_shapes, check_values
from .encoding import decode, encode

FORMAT_VERSION = 5

Content = TypeVar("Content")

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
    "cautions": tuple[Caution, ...],
    "waveforms": Waveforms | None,
    "traces": tuple[Traces, ...],
}
#: Each kind of file, by the first of these entries that it has.
_KINDS = {
    "group": "the fit of a group. Use read_group_fit",
    "fits": "a list of fits. Use read_dipole_fits",
    "dipoles": "a single fit. Use read_dipole_fit",
}
# HDF5 leaves a block at the start to its user. Ours holds the checksum of the rest.
_HEADER_SIZE = 512
_HEADER_START = b"mne_ap sha256 "


def check_target(fname: Any, overwrite: bool) -> Path:
    """Refuse a name that a fit cannot, or may not, be saved under."""
    if Path(fname).suffix not in (".h5", ".hdf5"):
        raise ValueError(
            f"A fit is saved as HDF5, so {Path(fname).name!r} must end in .h5, by "
            "convention -ap.h5. The method save also takes .dip, for the dipoles alone."
        )
    target = check_place(fname, overwrite)
    require("h5io", "hdf5", "Saving a fit")
    return target


def check_place(fname: Any, overwrite: bool) -> Path:
    """Refuse a folder that is missing, and a file that is in the way."""
    target = Path(fname).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {target.parent} does not exist. Create it."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. To replace it, pass overwrite=True.")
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
    """Write a record, and the present names of its dipoles."""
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
    write_state(encode(state), target)


def write_state(state: dict[str, Any], target: Path) -> None:
    """Write beside the target and rename, so that a failure harms no earlier file."""
    import h5io
    import h5py

    buffer = io.BytesIO()  # after a failed write to a disk, HDF5 crashes Python at exit
    with h5py.File(buffer, "w", userblock_size=_HEADER_SIZE) as file:
        h5io.write_hdf5(file, state | {"format_version": FORMAT_VERSION}, title=_TITLE)
    content = buffer.getbuffer()
    content[:_HEADER_SIZE] = _header(content[_HEADER_SIZE:])
    with replacing(target) as draft:
        draft.write_bytes(content)


def _header(body: bytes | memoryview) -> bytes:
    line = _HEADER_START + hashlib.sha256(body).hexdigest().encode() + b"\n"
    return line.ljust(_HEADER_SIZE, b"\0")


def read_record(fname: Any) -> tuple[FitRecord, list[mne.Dipole]]:
    """Read a record, and its dipoles as they were saved."""
    return read_state(fname, _from_state, "dipoles")


def read_state(
    fname: Any, convert: Callable[[dict[str, Any]], Content], kind: str
) -> Content:
    """Check that a file is whole and of the kind wanted, and convert its entries."""
    h5io = require("h5io", "hdf5", "Reading a fit")
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        header = file.read(_HEADER_SIZE)
        expected = _header(file.read())
    version, found = _read_kind(path, header)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this mne_ap reads only up to "
            f"{FORMAT_VERSION}. Upgrade mne_ap."
        )
    if (version != 1 or header.startswith(_HEADER_START)) and header != expected:
        raise _damaged(path)
    if found != kind:
        raise ValueError(f"{path} holds {_KINDS[found]}.")
    try:
        return convert(h5io.read_hdf5(path, title=_TITLE))
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and FIF readers fail in many ways on bad bytes
        raise _damaged(path) from error


def _damaged(path: Path) -> OSError:
    return OSError(f"{path} is truncated or damaged. Copy or save it again.")


def _read_kind(path: Path, header: bytes) -> tuple[int, str]:
    """Read just the version and the kind: a newer file may not decode."""
    import h5py

    ours = header.startswith(_HEADER_START) or not any(header)
    try:
        if ours or h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                if ours or _TITLE in file:
                    version = int(file[f"{_TITLE}/key_format_version"][0])
                    kinds = (x for x in _KINDS if f"{_TITLE}/key_{x}" in file)
                    return version, next(kinds, "dipoles")
    except Exception as error:
        raise _damaged(path) from error
    raise ValueError(
        f"{path} is not a fit saved by DipoleFit.save. For a .dip or .bdip file, use "
        "mne.read_dipole, and for a model read_source_model."
    )


def _from_state(state: dict[str, Any]) -> tuple[FitRecord, list[mne.Dipole]]:
    state.setdefault("posterior", None)  # version 1 has none
    state.setdefault("cautions", ())  # nor have versions 1 to 3 these
    state.setdefault("waveforms", None)
    state.setdefault("traces", ())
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
