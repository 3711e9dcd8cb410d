"""Records as the plain values that HDF5 holds, and back.

Fields are found by their annotations, so a new one with a default needs no code here:
it may be an array, a number, a text, a record, or a list, tuple or dict of these.
"""

import json
import tempfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import mne
import numpy as np

from ..adapters.channels import Channels, detached, with_entries
from .parts import Recording

_TEXT_ARRAY = "text_array"  # the key under which an array of text is stored, as JSON


def encode(value: Any) -> Any:
    """Turn the records in a value into dicts of their fields."""
    if is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, Recording):
            entries |= _encode_info(value.used_info)
            entries["metadata"] = json.dumps(value.metadata, default=_plain)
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
            return _decode_record(dict(value), record)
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
        ready["info"] = _decode_info(entries)
        ready["metadata"] = json.loads(entries.pop("metadata", "null"))
    elif record is Channels:
        ready["names"] = json.loads(entries.pop("names"))
        ready["types"] = np.array(json.loads(entries.pop("types")))
    hints = get_type_hints(record)
    return record(**ready, **{k: decode(v, hints[k]) for k, v in entries.items()})


def _plain(value: Any) -> Any:
    """Give what JSON can hold of a cell of the metadata."""
    is_numeric = isinstance(value, np.number | np.bool_ | np.ndarray)
    return value.tolist() if is_numeric else str(value)


def _encode_info(info: mne.Info) -> dict[str, Any]:
    # FIF takes only ASCII channel names, and rounds numbers to float32.
    names, stand_in = info["ch_names"], detached(info)
    renamed = {name: f"mne_ap{i}" for i, name in enumerate(names) if not name.isascii()}
    if renamed:
        mne.rename_channels(stand_in, renamed, verbose="error")
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(fif := Path(folder) / "info.fif", stand_in)
        return {
            "info": np.frombuffer(fif.read_bytes(), np.uint8),
            "ch_names": json.dumps(names),
            "sfreq": info["sfreq"],
            "locs": np.array([ch["loc"] for ch in info["chs"]]),
        }


def _decode_info(entries: dict[str, Any]) -> mne.Info:
    """Take the entries of :func:`_encode_info` out of a recording's."""
    with tempfile.TemporaryDirectory() as folder:
        (fif := Path(folder) / "info.fif").write_bytes(entries.pop("info").tobytes())
        info = mne.io.read_info(fif, verbose="error")
    if "ch_names" in entries:
        pairs = zip(info["ch_names"], json.loads(entries.pop("ch_names")), strict=True)
        if renamed := {stored: name for stored, name in pairs if stored != name}:
            mne.rename_channels(info, renamed, verbose="error")
    for ch, loc in zip(info["chs"], entries.pop("locs"), strict=True):
        ch["loc"] = loc
    return with_entries(info, sfreq=entries.pop("sfreq"))
