"""Saving and reading fits. The format is described in ``doc/format.rst``."""

import json
import os
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..adapters.channels import Channels, with_entries
from ..adapters.sources import Sites
from ..optional import require
from .fit import DipoleFit
from .parts import (
    Alternative,
    Confidence,
    Recording,
    SourceCount,
    Sources,
    Trace,
)

FORMAT_VERSION = 1

_TITLE = "mne_ap"
_DIPOLE_KEYS = (
    "times",
    "pos",
    "amplitude",
    "ori",
    "gof",
    "name",
    "conf",
    "khi2",
    "nfree",
)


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


def write_dipole_fit(fit: DipoleFit, fname: Any, overwrite: bool) -> None:
    """Write beside the target and rename, so that a failure harms no earlier file."""
    target = check_target(fname, overwrite).resolve()
    state = _to_state(fit)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".mne_ap") as folder:
        draft = Path(folder) / target.name
        require("h5io", "hdf5", "Saving a fit").write_hdf5(draft, state, title=_TITLE)
        os.replace(draft, target)


def read_dipole_fit(fname: str | os.PathLike[str]) -> DipoleFit:
    """Read a fit that :meth:`DipoleFit.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fit : DipoleFit
        The fit. Its estimates, tables and figures need no forward.
    """
    h5io = require("h5io", "hdf5", "Reading a fit")
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    version = _read_version(path)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this mne_ap reads only up to "
            f"{FORMAT_VERSION}. Upgrade mne_ap."
        )
    try:
        return _from_state(h5io.read_hdf5(path, title=_TITLE))
    except (KeyError, TypeError, ValueError, OSError, RuntimeError) as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> OSError:
    return OSError(f"{path} is truncated or damaged. Copy or save it again.")


def _read_version(path: Path) -> int:
    """Read the version alone, since a newer file's other entries may not decode."""
    import h5py

    foreign = ValueError(
        f"{path} is not a fit saved by DipoleFit.save. For a .dip or .bdip file, use "
        "mne.read_dipole."
    )
    if path.stat().st_size and not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r") as file:
            entry = file.get(f"{_TITLE}/key_format_version")
            if entry is None:
                raise foreign
            return int(entry[0])
    except OSError as error:
        raise _damaged(path) from error


def _entries(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _to_state(fit: DipoleFit) -> dict[str, Any]:
    recording, trace = fit._recording, fit._trace
    info = recording.used_info
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(fif := Path(folder) / "info.fif", info)
        info_bytes = np.frombuffer(fif.read_bytes(), np.uint8)
    return {
        "format_version": FORMAT_VERSION,
        "dipoles": [{key: getattr(dip, key) for key in _DIPOLE_KEYS} for dip in fit],
        "sources": _entries(fit._sources),
        "trace": _entries(trace)
        | {
            "alternatives": [_entries(other) for other in trace.alternatives],
            "source_count": trace.source_count and _entries(trace.source_count),
        },
        "recording": _entries(recording)
        | {
            "info": info_bytes,
            # FIF rounds these to float32.
            "sfreq": info["sfreq"],
            "locs": np.array([ch["loc"] for ch in info["chs"]]),
            "channels": _entries(recording.channels)
            | {
                "names": json.dumps(recording.channels.names),
                "types": json.dumps(recording.channels.types.tolist()),
            },
        },
        "sites": _entries(fit._sites),
        "maps": fit._get_maps(),
        "confidence": fit._confidence and _entries(fit._confidence),
    }


def _from_state(state: dict[str, Any]) -> DipoleFit:
    trace, recording = state["trace"], state["recording"]
    trace["alternatives"] = [Alternative(**other) for other in trace["alternatives"]]
    trace["source_count"] = trace["source_count"] and SourceCount(
        **trace["source_count"]
    )
    with tempfile.TemporaryDirectory() as folder:
        (fif := Path(folder) / "info.fif").write_bytes(recording["info"].tobytes())
        info = mne.io.read_info(fif, verbose=False)
    for ch, loc in zip(info["chs"], recording.pop("locs"), strict=True):
        ch["loc"] = loc
    recording["info"] = with_entries(info, sfreq=recording.pop("sfreq"))
    channels = recording["channels"]
    channels["names"] = json.loads(channels["names"])
    channels["types"] = np.array(json.loads(channels["types"]))
    recording["channels"] = Channels(**channels)
    return DipoleFit(
        Sources(**state["sources"]),
        Trace(**trace),
        Recording(**recording),
        Sites(**state["sites"]),
        state["maps"],
        state["confidence"] and Confidence(**state["confidence"]),
        [mne.Dipole(**dipole) for dipole in state["dipoles"]],
    )
