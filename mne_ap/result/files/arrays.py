"""Any number of arrays as one run of bytes, in which equal ones stand once."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

_ALIGNMENT = 16  # bytes; NumPy is slow on numbers that straddle their own size


class ArrayPool:
    """Collects the arrays of a file, and numbers them."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._numbers: dict[int, int] = {}

    def add(self, array: np.ndarray) -> int:
        """Give the number under which :func:`read_arrays` will have an array."""
        if id(array) not in self._numbers:
            self._numbers[id(array)] = len(self._arrays)
            self._arrays.append(array)
        return self._numbers[id(array)]

    def state(self) -> dict[str, Any]:
        """Give the bytes, and where in them each array is."""
        run, views = _Run(), dict[int, int]()
        for block, members in _overlapping(self._arrays):
            offset = run.place(block) - block.ctypes.data
            views |= {id(view): offset + view.ctypes.data for view in members}
        forms, rows = dict[Any, int](), []
        for array in self._arrays:
            if id(array) in views:
                start, strides = views[id(array)], array.strides
            else:
                start, strides = run.place(array), None
            form = array.dtype.str, array.shape, strides
            rows.append((start, forms.setdefault(form, len(forms))))
        return {
            "bytes": run.joined(),
            "forms": json.dumps(list(forms)),
            "index": np.array(rows, np.int64),
        }


def _overlapping(
    arrays: list[np.ndarray],
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Find stretches of memory that are smaller than the views of them, as of windows."""
    by_base = defaultdict(list)
    for array in arrays:
        is_view = isinstance(array.base, np.ndarray) and array.base.flags.c_contiguous
        if is_view and array.size and min(array.strides, default=0) > 0:
            by_base[id(array.base)].append(array)
    for views in by_base.values():
        if len(views) == 1:
            continue
        memory = np.asarray(views[0].base).ravel().view(np.uint8)
        starts = np.array([view.ctypes.data for view in views]) - memory.ctypes.data
        order = np.argsort(starts)
        starts = starts[order]
        stops = np.maximum.accumulate(starts + [_span(views[i]) for i in order])
        breaks = np.flatnonzero(np.r_[True, starts[1:] >= stops[:-1], True])
        for first, after in pairwise(breaks.tolist()):
            members = [views[i] for i in order[first:after]]
            block = memory[starts[first] : stops[after - 1]]
            if sum(view.nbytes for view in members) > len(block):
                yield block, members


def _span(view: np.ndarray) -> int:
    """Count the bytes from an array's first number to the end of its last."""
    steps = zip(view.shape, view.strides, strict=True)
    return view.itemsize + sum((count - 1) * stride for count, stride in steps)


class _Run:
    """The bytes of distinct arrays, one after the other."""

    def __init__(self) -> None:
        self._parts: dict[int, np.ndarray] = {}
        self._starts: dict[bytes, int] = {}
        self._size = 0

    def place(self, array: np.ndarray) -> int:
        """Give the first byte of an array, which is appended if it is new."""
        content = array.ravel().view(np.uint8)
        digest = hashlib.sha256(content.data).digest()
        if digest not in self._starts:
            self._starts[digest], self._parts[self._size] = self._size, content
            self._size += (len(content) // _ALIGNMENT + 1) * _ALIGNMENT
        return self._starts[digest]

    def joined(self) -> np.ndarray:
        """Give all the bytes."""
        whole = np.zeros(self._size, np.uint8)
        for start, content in self._parts.items():
            whole[start : start + len(content)] = content
        return whole


def read_arrays(state: dict[str, Any]) -> list[np.ndarray]:
    """Undo :meth:`ArrayPool.state`. The arrays are views of its bytes."""
    forms = [(np.dtype(kind), *rest) for kind, *rest in json.loads(state["forms"])]
    if any(dtype.hasobject for dtype, *_ in forms):
        raise ValueError("An array holds objects.")
    arrays: list[np.ndarray] = []
    for start, form in state["index"].tolist():
        dtype, shape, strides = forms[form]
        arrays.append(np.ndarray(shape, dtype, state["bytes"], start, strides))
    return arrays
