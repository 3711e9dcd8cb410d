"""Events from a table: the ``events.tsv`` of a BIDS dataset, or a user's own marks."""

from collections import defaultdict
from pathlib import Path

import mne
import numpy as np

from ...support.messages import listed, warn
from .events import Events, is_bad_span, is_event, samples_by_name
from .named_table import NamedTable, read_named_table
from .text_table import number

#: The columns that name the events, in order of preference.
_NAMING_COLUMNS = "trial_type", "stim_type", "value", "description"
_TIMING_COLUMNS = "onset", "duration", "sample", "response_time"
#: The name of all events, if no column tells them apart.
_UNNAMED = "event"
#: With a smaller share of the marks inside the recording, their unit must be wrong.
_MIN_SHARE_INSIDE = 0.1


def read_marks(
    path: Path, raw: mne.io.BaseRaw, column: str | None
) -> tuple[Events, dict[str, set[str]]]:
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

    Returns
    -------
    events : dict
        The samples of each event. A type with several values is called "type/value".
    values : dict
        The values of each type that could be called so, since another run may have more.
    """
    table = read_named_table(path, "onset")
    onsets = table.numbers("onset")
    values = _values_of_types(table)
    usual_names = _usual_names(table, values)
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
        is_bad = is_span & np.array([is_bad_span(name) for name in span_names])
        durations = _durations(table, is_bad, raw.n_times / raw.info["sfreq"])
        raw.annotations.append(
            onsets[is_span] + raw.first_time, durations[is_span], span_names[is_span]
        )
    samples = np.round(onsets[is_used] * raw.info["sfreq"]).astype(int)
    _check_inside(path, samples, raw)
    events = samples_by_name(names[is_used], samples + raw.first_samp)
    return events, values if column is None else {}


def _durations(table: NamedTable, is_bad: np.ndarray, recorded: float) -> np.ndarray:
    """Return each row's duration (s), and check those of the bad spans that a mask picks.

    ``recorded`` is the length of the recording (s).
    """
    if "duration" not in table.columns:
        if is_bad.any():
            raise ValueError(
                f"{table.path} marks bad spans, but has no column 'duration'. Add it, with "
                "the length of each in seconds."
            )
        return np.zeros(len(is_bad))
    durations, lines = table.numbers("duration"), np.array(table.lines)
    is_missing = is_bad & np.isnan(durations)
    if is_missing.any():
        warn(
            f"{table.path.name}: {is_missing.sum()} bad span(s) have no duration, the "
            f"first on line {lines[is_missing][0]}. Only trials that hold their onset are "
            "left out. Give the length of each in seconds."
        )
    is_too_long = is_bad & (durations > recorded)
    if is_too_long.any():
        raise ValueError(
            f"{table.path}, line {lines[is_too_long][0]}: the bad span is longer than the "
            f"recording, which lasts {recorded:.0f} s. Give durations in seconds."
        )
    return np.nan_to_num(durations)


def _naming_column(table: NamedTable) -> str | None:
    """Return the first of the usual columns for names that has any."""
    filled = (name for name in _NAMING_COLUMNS if any(table.columns.get(name, ())))
    return next(filled, None)


def _values_of_types(table: NamedTable) -> dict[str, set[str]]:
    """Return the entries of the column ``value`` for each type of event.

    Bad spans and breaks are left out, and so are types that are numbers: in "1/2", the
    type could not be told from the value.
    """
    column = _naming_column(table)
    if column is None or column == "value" or not any(table.columns.get("value", ())):
        return {}
    values = defaultdict(set)
    for name, value in zip(table.columns[column], table.columns["value"], strict=True):
        if name and is_event(name) and number(name) is None:
            values[name].add(value or "na")
    return dict(values)


def _usual_names(table: NamedTable, values: dict[str, set[str]]) -> list[str] | None:
    """Name each row as mne-bids does; return None if no usual column has any names."""
    column = _naming_column(table)
    if column is None:
        return None
    names = list(table.columns[column])
    for row, name in enumerate(names):
        if len(values.get(name, ())) > 1:
            names[row] = f"{name}/{table.columns['value'][row] or 'na'}"
    return names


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
