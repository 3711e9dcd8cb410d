"""The electrodes of a recording in a BIDS dataset."""

from pathlib import Path

from .bids import is_in_bids


def bids_electrodes(path: Path) -> Path | None:
    """Find the table of an EEG recording's electrodes.

    It is read anew: without fiducials, MNE takes any system's axes for its own.
    """
    if not (is_in_bids(path) and path.stem.endswith("eeg")):
        return None
    entities = set(path.stem.split("_"))
    tables = [
        table
        for folder in path.absolute().parents[:4]
        for table in sorted(folder.glob("*electrodes.tsv"))
        if {x for x in table.stem.split("_")[:-1] if not x.startswith("space-")}
        <= entities
    ]
    return next(iter(tables), None)
