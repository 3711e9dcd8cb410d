"""Records as the plain values that HDF5 holds, and back.

Fields are found by their annotations, so a new one with a default needs no code here:
it may be an array, a number, a text, a record, or a list, tuple or dict of these.
"""

import json
import tempfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import datetime
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import mne
import numpy as np

from ...adapters.sensors.channels import Channels, detached, with_entries
from ...support.messages import listed, warn
from ...support.released import upgraded
from ..recording import Recording

_TEXT_ARRAY = "text_array"  # the key under which an array of text is stored, as JSON
#: The entries of an info that a fit needs. The others only describe the recording.
_ESSENTIAL = ("bads", "ch_names", "chs", "comps", "dev_head_t", "dig", "nchan", "projs")
_FIF_YEARS = range(1902, 2038)  # it counts seconds from 1970 in 32 bits


def encode(value: Any) -> Any:
    """Turn the records in a value into dicts of their fields."""
    if is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, Recording):
            entries |= encode_info(value.used_info)
            entries["metadata"] = json.dumps(value.metadata, default=plain)
        elif isinstance(value, Channels):
            entries["names"] = json.dumps(value.names)
            entries["types"] = json.dumps(value.types.tolist())
        return encode(entries)
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(encode, value))
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return {_TEXT_ARRAY: json.dumps(value.tolist())}
    return value


def decode(value: Any, annotation: Any) -> Any:
    """Undo :func:`encode`. A field that the value lacks gets its default."""
    kinds = [annotation]
    if get_origin(annotation) in (Union, UnionType):
        kinds = list(get_args(annotation))
    if isinstance(value, dict):
        if value.keys() == {_TEXT_ARRAY}:
            return np.array(json.loads(value[_TEXT_ARRAY]), str)
        if record := next(filter(is_dataclass, kinds), None):
            return _decode_record(upgraded(record, dict(value)), record)
    inner = next(filter(None, map(get_args, kinds)), (Any,))
    if isinstance(value, dict):
        return {key: decode(item, inner[-1]) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if len(inner) != len(value) or ... in inner:
            inner = inner[:1] * len(value)
        return type(value)(map(decode, value, inner))
    # Some releases of h5io read a bool as an int.
    return bool(value) if bool in kinds and isinstance(value, int) else value


def _decode_record(entries: dict[str, Any], record: Any) -> Any:
    ready: dict[str, Any] = {}
    if record is Recording:
        ready["info"] = decode_info(entries)
        ready["metadata"] = json.loads(entries.pop("metadata", "null"))
    elif record is Channels:
        ready["names"] = json.loads(entries.pop("names"))
        ready["types"] = np.array(json.loads(entries.pop("types")))
    hints = get_type_hints(record)
    return record(**ready, **{k: decode(v, hints[k]) for k, v in entries.items()})


def plain(value: Any) -> Any:
    """Give what JSON can hold of a cell of the metadata."""
    is_numeric = isinstance(value, np.number | np.bool_ | np.ndarray)
    return value.tolist() if is_numeric else str(value)


def encode_info(info: mne.Info) -> dict[str, Any]:
    """Give an info as the bytes of a FIF file, and beside them what FIF would lose."""
    # FIF takes only ASCII channel names, and rounds numbers to float32.
    names, stand_in = info["ch_names"], detached(info)
    renamed = {name: f"mne_ap{i}" for i, name in enumerate(names) if not name.isascii()}
    if renamed:
        mne.rename_channels(stand_in, renamed, verbose="error")
    beside = {
        "ch_names": json.dumps(names),
        "sfreq": info["sfreq"],
        "locs": np.array([ch["loc"] for ch in info["chs"]]),
    }
    if (date := info["meas_date"]) is not None and date.year not in _FIF_YEARS:
        beside["meas_date"] = date.isoformat()
        # The two identifiers repeat the date.
        stand_in = with_entries(stand_in, meas_date=None, meas_id=None, file_id=None)
    if not _fif_holds(stand_in):
        stand_in = _without_unwritable(stand_in)
    return {"info": np.frombuffer(_to_fif(stand_in), np.uint8), **beside}


def _without_unwritable(info: mne.Info) -> mne.Info:
    blank = mne.create_info(1, 1.0)
    lost = {
        key: blank.get(key)
        for key in info.keys() - _ESSENTIAL
        if not _fif_holds(with_entries(blank, **{key: info[key]}))
    }
    if lost:
        warn(
            f"The fit is saved without these entries of its info, whose values FIF cannot "
            f"hold: {listed(lost)}. No result depends on them."
        )
    return with_entries(info, **lost)


def _fif_holds(info: mne.Info) -> bool:
    try:
        _from_fif(_to_fif(info))
    except OSError:  # the disk's fault, not the info's
        raise
    except Exception:  # each kind of entry fails in its own way
        return False
    return True


def _to_fif(info: mne.Info) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(fif := Path(folder) / "info.fif", info)
        return fif.read_bytes()


def _from_fif(content: bytes) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        (fif := Path(folder) / "info.fif").write_bytes(content)
        return mne.io.read_info(fif, verbose="error")


def decode_info(entries: dict[str, Any]) -> mne.Info:
    """Take the entries of :func:`encode_info` out of a recording's."""
    info = _from_fif(entries.pop("info").tobytes())
    if "meas_date" in entries:
        date = datetime.fromisoformat(entries.pop("meas_date"))
        info = with_entries(info, meas_date=date)
    if "ch_names" in entries:
        pairs = zip(info["ch_names"], json.loads(entries.pop("ch_names")), strict=True)
        if renamed := {stored: name for stored, name in pairs if stored != name}:
            mne.rename_channels(info, renamed, verbose="error")
    for ch, loc in zip(info["chs"], entries.pop("locs"), strict=True):
        ch["loc"] = loc
    return with_entries(info, sfreq=entries.pop("sfreq"))
