"""Epochs and moving windows, as equal pieces that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ..support.numbers import check_number
from .data import check_is_average, good_epochs


@dataclass(frozen=True, eq=False)
class Pieces:
    """Stretches of a recording. Each function takes the index of one."""

    count: int
    n_samples: int
    nave: float
    read: Callable[[int], np.ndarray]
    times: Callable[[int], np.ndarray]
    comment: Callable[[int], str]
    #: Names the piece's data in an error message.
    describe: Callable[[int], str]
    #: The step in the index from one piece to the next that does not overlap it.
    apart: int = 1
    #: What else is known of the piece, as fields of its ``Recording``.
    origin: Callable[[int], dict[str, Any]] | None = None
    #: The first sample of each, if they are cut from one recording and may overlap.
    starts: np.ndarray | None = None

    def __len__(self) -> int:
        return self.count


def epoch_pieces(epochs: mne.BaseEpochs, rows: np.ndarray) -> Pieces:
    """Take the good epochs, each named after its event."""
    epochs = good_epochs(epochs)
    names = {code: name for name, code in epochs.event_id.items()}
    times = epochs.times.copy()
    loaded = epochs.get_data(copy=False, verbose=False) if epochs.preload else None

    def read(i: int) -> np.ndarray:
        if loaded is not None:
            return loaded[i, rows]
        return epochs.get_data(item=i, verbose=False)[0, rows]

    metadata = epochs.metadata  # without pandas, MNE keeps a list of dicts
    if hasattr(metadata, "to_dict"):
        metadata = metadata.to_dict("records")

    def origin(i: int) -> dict[str, Any]:
        row = {str(name): x for name, x in metadata[i].items()} if metadata else None
        epoch, sample = int(epochs.selection[i]), int(epochs.events[i, 0])
        return dict(epoch=epoch, event_sample=sample, metadata=row)

    return Pieces(
        len(epochs),
        len(times),
        1,
        read,
        lambda i: times,
        lambda i: names.get(epochs.events[i, 2], ""),
        lambda i: f"The data of epoch {epochs.selection[i]}",
        origin=origin,
    )


def window_pieces(
    inst: mne.Evoked | mne.io.BaseRaw,
    rows: np.ndarray,
    duration: float,
    step: float,
    reject_by_annotation: bool,
) -> Pieces:
    """Cut a recording into whole windows."""
    sfreq, is_raw = inst.info["sfreq"], isinstance(inst, mne.io.BaseRaw)
    total = inst.n_times if is_raw else len(inst.times)
    length = round(check_number(duration, "duration") * sfreq)
    stride = check_number(step, "step") * sfreq
    if not 1 <= length <= total or stride < 0.5:
        raise ValueError(
            f"duration and step are in seconds, from one sample ({1 / sfreq:.4g}) to the "
            f"length of the data ({total / sfreq:.4g}); got {duration} and {step}."
        )
    # Round each start, not the step, so that the windows do not drift.
    starts = (
        np.arange(0, total - length + 0.5 - 1e-9, max(stride, 1)).round().astype(int)
    )
    if not is_raw:
        check_is_average(inst)
    elif reject_by_annotation:
        remedy = "Shorten duration, or pass reject_by_annotation=False."
        starts = outside_bad_spans(inst, starts, length, remedy)

    def read(i: int) -> np.ndarray:
        first, end = int(starts[i]), int(starts[i]) + length
        return inst.get_data(rows, first, end) if is_raw else inst.data[rows, first:end]

    def times(i: int) -> np.ndarray:
        samples = starts[i] + np.arange(length)
        return samples / sfreq if is_raw else inst.times[samples]

    return Pieces(
        len(starts),
        length,
        1 if is_raw else inst.nave,
        read,
        times,
        lambda i: "" if is_raw else inst.comment or "",
        lambda i: f"The data of the window at {times(i)[0]:.3f} s",
        int(np.ceil(length / max(stride, 1))),
        starts=starts,
    )


def outside_bad_spans(
    raw: mne.io.BaseRaw, starts: np.ndarray, length: int, remedy: str
) -> np.ndarray:
    """Keep the windows that touch no annotation starting with "bad"."""
    keep = np.ones(len(starts), bool)
    for span in raw.annotations:
        if span["description"].lower().startswith("bad"):
            onset = span["onset"] - raw.first_time
            first, end = np.round(
                np.array([onset, onset + span["duration"]]) * raw.info["sfreq"]
            )
            keep &= (starts + length <= first) | (starts >= end)
    if not keep.any():
        raise ValueError(f"Every window touches a bad annotation. {remedy}")
    logger.info(f"Skipping {(~keep).sum()} window(s) that touch a bad annotation")
    return starts[keep]
