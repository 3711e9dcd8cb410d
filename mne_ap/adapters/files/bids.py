"""A recording in a BIDS dataset, with its events, bad channels and electrodes."""

import re
from pathlib import Path

import mne

from ...support.optional import require
from .edf import needs_loading

_RECORDING = re.compile(r"sub-[^_]+_.*(eeg|meg)")


def is_in_bids(path: Path) -> bool:
    """Tell whether a file is named, and lies, as a dataset's recordings do."""
    roots = path.absolute().parents[2:4]
    return bool(_RECORDING.fullmatch(path.stem)) and any(
        (root / "dataset_description.json").is_file() for root in roots
    )


def read_bids(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Read it through mne-bids."""
    mne_bids = require("mne_bids", "readers", "Reading a BIDS dataset")
    where = mne_bids.get_bids_path_from_fname(
        path.absolute(), check=False, verbose=verbose
    )
    options = dict(preload=True) if needs_loading(path) else None
    return mne_bids.read_raw_bids(where, options, verbose=verbose)
