"""Many records as one column a field, with all that they share held once.

HDF5 spends a millisecond on each entry, and a fit has a hundred. Here the number of
entries does not grow with that of the fits. As in ``encoding``, a new field with a
default needs no code.
"""

import json
import pickle
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any, get_args, get_type_hints

import mne
import numpy as np

from ...support.released import upgraded
from ..recording import Recording
from .arrays import ArrayPool
from .encoding import decode_info, encode_info, plain

_CONTAINERS = {"dict": Mapping, "list": list, "tuple": tuple}


def pack(values: Sequence[Any], pool: ArrayPool) -> dict[str, Any]:
    """Give the distinct values, kind by kind, and each value's place among them."""
    keys = [value if isinstance(value, str) else id(value) for value in values]
    groups: dict[str, dict[Any, Any]] = defaultdict(dict)
    for key, value in dict(zip(keys, values, strict=True)).items():
        groups[_kind(value)][key] = value
    distinct = (key for kind in sorted(groups) for key in groups[kind])
    places = {key: place for place, key in enumerate(distinct)}
    return {"places": pool.add(np.array([places[key] for key in keys], np.int32))} | {
        kind: _pack_kind(kind, list(group.values()), pool)
        for kind, group in groups.items()
    }


def unpack(column: dict[str, Any], annotation: Any, arrays: list[np.ndarray]) -> list:
    """Undo :func:`pack`, for values of a type."""
    distinct = [
        value
        for kind in sorted(column.keys() - {"places"})
        for value in _unpack_kind(kind, column[kind], annotation, arrays)
    ]
    return [distinct[place] for place in arrays[column["places"]].tolist()]


def _kind(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return "array"
    if is_dataclass(value):
        return "record"
    if isinstance(value, mne.Info):
        return "info"
    return next((k for k, cls in _CONTAINERS.items() if isinstance(value, cls)), "json")


def _pack_kind(kind: str, values: list[Any], pool: ArrayPool) -> Any:
    if kind == "json":
        return json.dumps(values, default=_number)
    if kind == "array":
        return pool.add(np.array([pool.add(value) for value in values]))
    if kind == "info":
        return [encode_info(info) for info in values]
    if kind == "record":
        names = [field.name for field in fields(values[0])]
        columns = {name: [getattr(value, name) for value in values] for name in names}
        if isinstance(values[0], Recording):
            columns["info"] = _used_infos(values)
            columns["metadata"] = [
                json.dumps(each, default=plain) for each in columns["metadata"]
            ]
        return {name: pack(column, pool) for name, column in columns.items()}
    packed = {
        "lengths": pool.add(np.array([len(value) for value in values])),
        "items": pack([item for value in values for item in value], pool),
    }
    if kind == "dict":
        packed["values"] = pack([x for value in values for x in value.values()], pool)
    return packed


def _unpack_kind(
    kind: str, packed: Any, annotation: Any, arrays: list[np.ndarray]
) -> list[Any]:
    if kind == "json":
        return json.loads(packed)
    if kind == "array":
        return [arrays[number] for number in arrays[packed].tolist()]
    if kind == "info":
        return [decode_info(entries) for entries in packed]
    if kind == "record":
        hints = get_type_hints(record := _record_in(annotation))
        columns = {
            k: unpack(column, hints.get(k), arrays) for k, column in packed.items()
        }
        if record is Recording:
            columns["metadata"] = list(map(json.loads, columns["metadata"]))
        rows = zip(*columns.values(), strict=True)
        states = (dict(zip(columns, row, strict=True)) for row in rows)
        return [record(**upgraded(record, state)) for state in states]
    items: Any = iter(unpack(packed["items"], annotation, arrays))
    if kind == "dict":
        items = zip(items, unpack(packed["values"], annotation, arrays), strict=True)
    container = {"dict": dict, "list": list, "tuple": tuple}[kind]
    return [container(islice(items, n)) for n in arrays[packed["lengths"]].tolist()]


def _record_in(annotation: Any) -> Any:
    """Find the class of record that a type names, at any depth."""
    if is_dataclass(annotation):
        return annotation
    return next(filter(None, map(_record_in, get_args(annotation))), None)


def _number(value: Any) -> Any:
    if not isinstance(value, np.generic):
        raise TypeError(f"A {type(value).__name__} in a fit cannot be saved.")
    return value.item()


def _used_infos(recordings: list[Recording]) -> list[mne.Info]:
    """Give each recording's info of the channels used; equal ones are one object."""
    by_identity: dict[tuple[int, int], mne.Info] = {}
    by_content: dict[bytes, mne.Info] = {}
    for each in recordings:
        if (key := (id(each.info), id(each.channels))) not in by_identity:
            content = pickle.dumps((each.info, each.channels.names))  # only compared
            if content not in by_content:
                by_content[content] = each.used_info
            by_identity[key] = by_content[content]
    return [by_identity[id(each.info), id(each.channels)] for each in recordings]
