"""A source model as JSON. The format is described in ``doc/reference/format.rst``."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..anatomy.naming import OTHER
from ..parts import Kept
from ..placing import NamedSources
from .storage import check_place, replacing

FORMAT_VERSION = 2

_FORMAT = "mne_ap source model"
_KEYS = {"name", "mni_mm", "orientation", "radius_mm", "region", "regions"}


def write_model(sources: NamedSources, fname: Any, overwrite: bool) -> None:
    """Write a line a source, with as many digits as give it back to a nanometre."""
    lines = []
    for position, orientation, kept in zip(
        sources.positions, sources.orientations, sources.kept, strict=True
    ):
        entry: dict[str, Any] = dict(
            name=kept.name,
            mni_mm=(1000 * position).round(6).tolist(),
            orientation=orientation.round(9).tolist() if orientation.any() else None,
        )
        if kept.radius is not None:
            entry["radius_mm"] = round(1000 * kept.radius, 6)
        if kept.region is not None:
            entry["region"] = kept.region
        if kept.regions:
            entry["regions"] = {name: round(share, 6) for name, share in kept.regions}
        lines.append(json.dumps(entry, ensure_ascii=False))
    head = f'{{"format": "{_FORMAT}", "version": {FORMAT_VERSION}, "sources": [\n  '
    with replacing(check_place(fname, overwrite)) as draft:
        draft.write_text(head + ",\n  ".join(lines) + "\n]}\n", "utf-8")


def read_entries(fname: Any) -> list[tuple[Kept, Any, Any]]:
    """Give each source's name and limits, and its place and orientation unchecked."""
    if not (path := Path(fname).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        content = json.loads(path.read_bytes())  # in any of Unicode's encodings
    except ValueError as error:
        raise ValueError(
            f"{path} is not a source model, or is damaged: {error}. It must be the JSON "
            "that SourceModel.save writes, in UTF-8."
        ) from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(
            f"{path} is not a source model. SourceModel.save writes those."
        )
    if content.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has version {content.get('version')!r}, but this mne_ap reads only "
            f"up to version {FORMAT_VERSION}. Upgrade mne_ap."
        )
    try:
        return list(map(_read_entry, content["sources"]))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} has a source with a wrong or missing entry: {error}. Each needs name "
            f"and mni_mm, and may have {', '.join(sorted(_KEYS - {'name', 'mni_mm'}))}."
        ) from None


def _read_entry(entry: dict[str, Any]) -> tuple[Kept, Any, Any]:
    if odd := entry.keys() - _KEYS:
        raise ValueError(", ".join(map(repr, sorted(odd))))
    radius = entry.get("radius_mm")
    if radius is not None and not 0 < radius < np.inf:
        raise ValueError(f"radius_mm is {radius}")
    regions = [(k, float(x)) for k, x in (entry.get("regions") or {}).items()]
    regions.sort(key=lambda x: (x[0] == OTHER, -x[1]))  # editors reorder keys
    region = entry.get("region")  # version 1 has none
    if not isinstance(region, str | None):
        raise ValueError(f"region is {region!r}")
    kept = Kept(entry["name"], radius and radius / 1000, tuple(regions), region)
    return kept, entry["mni_mm"], entry.get("orientation")
