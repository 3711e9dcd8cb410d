"""The file of many fits. Its format is in ``doc/reference/format.rst``."""

import json
from collections import Counter
from dataclasses import replace
from typing import Any

from ...support.messages import warn
from ..group_record import GroupRecord
from ..parts import FitRecord, PendingMaps
from .arrays import ArrayPool, read_arrays
from .columns import pack, unpack
from .storage import check_target, read_state, write_state


def write_records(
    fits: list[FitRecord],
    names: list[list[str]],
    fname: Any,
    overwrite: bool,
    group: GroupRecord | None = None,
) -> None:
    """Write records, the present names of their dipoles, and the group that they make."""
    target = check_target(fname, overwrite)
    if changed := [i for i, fit in enumerate(fits) if fit.edited]:
        warn(
            f"Dipoles of {len(changed)} fit(s), first fits[{changed[0]}], were changed "
            "after the fit, and are saved as they were fitted. To keep a change, save "
            "that dipole by itself."
        )
    pool = ArrayPool()
    state = dict(fits=pack(_with_smaller_maps(fits), pool), names=json.dumps(names))
    if group is not None:
        state["group"] = pack([group], pool)
    write_state(state | dict(arrays=pool.state()), target)


def _with_smaller_maps(fits: list[FitRecord]) -> list[FitRecord]:
    """Compute pending maps only if they take less room than the grid that they scan."""
    room: Counter[int] = Counter()
    for fit in fits:
        if isinstance(fit.maps, PendingMaps):
            room[id(fit.maps.grid)] += fit.maps.nbytes
    kept, grids = [], {}
    for fit in fits:
        maps = fit.maps
        if (
            isinstance(maps, PendingMaps)
            and room[id(maps.grid)] > maps.grid.basis.nbytes
        ):
            if id(maps.grid) not in grids:  # without the copy that speeds up a search
                grids[id(maps.grid)] = replace(maps.grid, by_location=None)
            maps = replace(maps, grid=grids[id(maps.grid)])
        else:
            maps = fit.scan_maps()
        kept.append(replace(fit, maps=maps, edited=()))
    return kept


def read_records(fname: Any) -> list[tuple[FitRecord, list[str]]]:
    """Read the records, each with its dipoles' names."""
    return read_state(fname, _from_state, "fits")


def read_group(fname: Any) -> tuple[GroupRecord, list[tuple[FitRecord, list[str]]]]:
    """Read a group, and its people's records."""

    def convert(state: dict[str, Any]) -> Any:
        (group,) = unpack(state["group"], GroupRecord, read_arrays(state["arrays"]))
        return group, _from_state(state)

    return read_state(fname, convert, "group")


def _from_state(state: dict[str, Any]) -> list[tuple[FitRecord, list[str]]]:
    fits = unpack(state["fits"], FitRecord, read_arrays(state["arrays"]))
    return list(zip(fits, json.loads(state["names"]), strict=True))
