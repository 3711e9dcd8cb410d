"""Events from a table: the ``events.tsv`` of a BIDS dataset, or a user's own marks."""

from collections import defaultdict
from pathlib import Path

import mne
import numpy as np

from ...support.messages import listed, warn
from .events import Events, is_event, samples_by_name
from .named_table import NamedTable, read_named_table
from .text_table import number

#: The columns that name the events, in order of preference.
_NAMING_COLUMNS = "trial_type", "stim_type", "value", "description"
_TIMING_COLUMNS = "onset", "duration", "sample", "response_time"
#: The name of all events, if no column tells them apart.
_UNNAMED = "event"
#: With a smaller share of the marks inside the recording, their unit must be wrong.
_MIN_SHARE_INSIDE = 0.1


def read_marks(path: Path, raw: mne.io.BaseRaw, column: str | None) -> Events:
    """Return the events of a table, and add its bad spans and breaks to ``raw``.

    Parameters
    ----------
    path : Path
        A table with the column ``onset``, in s from the recording's first sample.
    raw : mne.io.Raw
        The recording, whose annotations are changed in place.
    column : str | None
        The column that names the events, or ``"none"`` if all are of one kind. None
        takes the usual column.
    """
    table = read_named_table(path, "onset")
    onsets = table.numbers("onset")
    usual_names = _usual_names(table)
    names = np.array(_event_names(table, column, usual_names), str)
    # The usual column marks bad spans and breaks, whichever names the events.
    span_names = names if usual_names is None else np.array(usual_names, str)
    is_span = np.array([not is_event(name) for name in span_names], bool)
    is_used = ~is_span & (names != "")
    is_untimed = (is_span | is_used) & np.isnan(onsets)
    if is_untimed.any():
        warn(
            f"{path.name}: leaving out {is_untimed.sum()} row(s) without an onset, the "
            f"first on line {table.lines[is_untimed.argmax()]}."
        )
    is_span &= ~is_untimed
    is_used &= ~is_untimed
    if is_span.any():
        durations = np.zeros(len(onsets))
        if "duration" in table.columns:
            durations = np.nan_to_num(table.numbers("duration"))
        raw.annotations.append(
            onsets[is_span] + raw.first_time, durations[is_span], span_names[is_span]
        )
    samples = np.round(onsets[is_used] * raw.info["sfreq"]).astype(int)
    _check_inside(path, samples, raw)
    return samples_by_name(names[is_used], samples + raw.first_samp)


def _usual_names(table: NamedTable) -> list[str] | None:
    """Name each row as mne-bids does; return None if no usual column has values."""
    filled = [name for name in _NAMING_COLUMNS if any(table.columns.get(name, ()))]
    if not filled:
        return None
    names = table.columns[filled[0]]
    if "value" not in filled[1:]:
        return names
    values_of = defaultdict(set)
    for name, value in zip(names, table.columns["value"], strict=True):
        values_of[name].add(value)
    # A type with several values becomes "type/value", unless it could pass for a value.
    tagged = {
        name
        for name, values in values_of.items()
        if len(values) > 1 and name and is_event(name) and number(name) is None
    }
    return [
        f"{name}/{value or 'na'}" if name in tagged else name
        for name, value in zip(names, table.columns["value"], strict=True)
    ]


def _event_names(
    table: NamedTable, column: str | None, usual_names: list[str] | None
) -> list[str]:
    """Return each row's name, and refuse to merge rows that some column tells apart."""
    others = {
        name: cells
        for name, cells in table.columns.items()
        if name not in _TIMING_COLUMNS
    }
    if column is None:
        if usual_names is not None:
            return usual_names
        varying = [
            f"{name} ({listed(set(cells) - {''}, 4)})"
            for name, cells in others.items()
            if len(set(cells)) > 1
        ]
        if varying:
            raise ValueError(
                f"{table.path} has no trial_type or value. Name the column that tells the "
                f"events apart with --column: {'; '.join(varying)}. If all rows are of "
                "one kind, give --column none."
            )
        constants = [cells[0] for cells in others.values() if any(cells)]
        return [constants[0] if constants else _UNNAMED] * len(table.lines)
    if column.lower() in table.columns:
        return table.columns[column.lower()]
    if column.lower() == "none":
        return [_UNNAMED] * len(table.lines)
    raise ValueError(
        f"{table.path} has no column {column!r}. Choose with --column: "
        f"{listed([*others, 'none'], 30)}."
    )


def _check_inside(path: Path, samples: np.ndarray, raw: mne.io.BaseRaw) -> None:
    """Report marks outside the data; ``samples`` count from the first one."""
    n_outside = ((samples < 0) | (samples >= raw.n_times)).sum()
    if not n_outside:
        return
    problem = (
        f"{n_outside} of its {len(samples)} marks lie outside the recording, which lasts "
        f"{raw.n_times / raw.info['sfreq']:.0f} s."
    )
    if len(samples) - n_outside < _MIN_SHARE_INSIDE * len(samples):
        raise ValueError(f"{path}: {problem} Give onsets in seconds from its start.")
    warn(f"{path.name}: {problem} Check that the recording was not cut short.")
