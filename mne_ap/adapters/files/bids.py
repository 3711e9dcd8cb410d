"""A recording in a BIDS dataset, and the tables that belong to it.

The tables are not read through mne-bids. That takes quotation marks for part of a value,
merges events that have no ``trial_type``, and lends a recording the tables of another that
has more entities in its name.
"""

import json
import re
from pathlib import Path
from typing import Any

import mne

from ...support.argument_types import Instance
from ...support.messages import listed, warn
from .named_table import read_named_table
from .opening import read_file
from .text_table import read_text

_RECORDING = re.compile(r"sub-[^_]+_.*(eeg|meg)")
#: MNE's names for BIDS's channel types. Others are "misc", except those of MEG.
_CHANNEL_TYPES = dict(
    eeg="eeg", trig="stim", eog="eog", heog="eog", veog="eog", ecg="ecg"
)
#: BIDS's other types that a reader may have taken for EEG.
_OTHER_TYPES = re.compile(
    r"adc|audio|dac|dbs|ecog|emg|eyegaze|fiterr|gsr|hlu|misc|other|pd|ppg|pupil|ref|resp"
    r"|seeg|sysclock|temp"
)


def dataset_root(path: Path) -> Path | None:
    """Return the folder of the dataset that a subject's file lies in, if any."""
    roots = path.absolute().parents[2:4]
    return next((x for x in roots if (x / "dataset_description.json").is_file()), None)


def is_in_bids(path: Path) -> bool:
    """Tell whether a file is named, and lies, as a dataset's recordings do."""
    return bool(_RECORDING.fullmatch(path.stem)) and dataset_root(path) is not None


def find_sidecars(path: Path, ending: str) -> list[Path]:
    """List the files, such as "events.tsv", that apply to a recording; the nearest first.

    By BIDS's inheritance principle, they lie in its folder or above it, and have no
    entity in their name that the recording lacks.
    """
    entities = set(path.stem.split("_"))
    root = dataset_root(path)
    found = []
    for folder in path.absolute().parents:
        own = [
            file
            for file in folder.glob(f"*{ending}")
            if file.name.split("_")[-1] == ending
            and set(file.name.split("_")[:-1]) <= entities
        ]
        found += sorted(own, key=lambda file: -file.name.count("_"))
        if folder == root:
            break
    return found


def read_json(path: Path) -> dict[str, Any]:
    """Read the fields of a JSON sidecar."""
    return read_file(lambda x, verbose: dict(json.loads(read_text(x))), path, "JSON")


def epoch_length(path: Path) -> float | None:
    """Return the length (s) of the trials that an "epoched" recording consists of."""
    fields: dict[str, Any] = {}
    for file in reversed(find_sidecars(path, f"{path.stem.split('_')[-1]}.json")):
        fields |= read_json(file)
    length = fields.get("EpochLength")
    if fields.get("RecordingType") == "epoched" and isinstance(length, int | float):
        return length or None
    return None


def apply_channel_table(path: Path, inst: Instance) -> None:
    """Set a recording's channel types and bad channels, in place, from a channels.tsv."""
    table = read_named_table(path, "name")
    names = table.columns["name"]
    blank = [""] * len(names)
    types = [cell.lower() for cell in table.columns.get("type", blank)]
    statuses = [cell.lower() for cell in table.columns.get("status", blank)]
    for line, status in zip(table.lines, statuses, strict=True):
        if status not in ("good", "bad", ""):
            raise ValueError(
                f"{path}, line {line}: the status is {status!r}. Write good, bad or n/a."
            )
    spellings = {name.lower(): name for name in inst.ch_names}
    names = [x if x in inst.ch_names else spellings.get(x.lower(), x) for x in names]
    listed_bad = [
        x for x, status in zip(names, statuses, strict=True) if status == "bad"
    ]
    listed_good = [
        x for x, status in zip(names, statuses, strict=True) if status == "good"
    ]
    _check_names(path, names, listed_bad, inst.info)
    bads = (set(inst.info["bads"]) - set(listed_good)) | set(listed_bad)
    present_types = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    projected = {x for proj in inst.info["projs"] for x in proj["data"]["col_names"]}
    changes, unknown = {}, []
    for name, bids_type in zip(names, types, strict=True):
        if name not in present_types or not bids_type or bids_type.startswith("meg"):
            continue
        ch_type = _CHANNEL_TYPES.get(bids_type, "misc")
        if ch_type == present_types[name]:
            continue
        is_known = bids_type in _CHANNEL_TYPES or _OTHER_TYPES.fullmatch(bids_type)
        if present_types[name] == "eeg" and not is_known:
            unknown.append(f"{name} ({bids_type.upper()})")
        if name in projected:  # MNE cannot change its type, so it is left out as bad
            bads.add(name)
        else:
            changes[name] = ch_type
    if unknown:
        warn(
            f"{path.name}: leaving out channels of a type that BIDS does not know: "
            f"{listed(unknown)}. If they are electrodes, write EEG."
        )
    inst.set_channel_types(changes, on_unit_change="ignore", verbose="error")
    inst.info["bads"] = [name for name in inst.ch_names if name in bads]


def _check_names(path: Path, names: list[str], bads: list[str], info: mne.Info) -> None:
    """Report a table that calls some sensors by other names than the recording does."""
    rows = mne.pick_types(info, meg=True, eeg=True, exclude=[])
    unlisted = {info["ch_names"][row] for row in rows} - set(names)
    unknown = set(names) - set(info["ch_names"])
    if not unlisted:
        return
    problem = f"does not list the recording's channels {listed(unlisted, 4)}"
    if unknown & set(bads):
        raise ValueError(
            f"{path} {problem}, and marks others as bad that the recording lacks: "
            f"{listed(unknown & set(bads))}. Spell the names as the recording does."
        )
    warn(f"{path.name} {problem}, so their type and status are those of the data file.")
