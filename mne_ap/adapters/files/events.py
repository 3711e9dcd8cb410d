"""The names of events, and which of them make up each condition."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

import mne
import numpy as np

from ...support.messages import listed, warn

#: For each name, the samples of its events, or in epochs the indices of its trials.
Events = dict[str, np.ndarray]

#: Marks of a break in the recording, by MNE, EEGLAB and BrainVision.
_BREAK = re.compile(r"edge.*|boundary|new segment.*", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)\.0*")
_MAX_LISTED = 40


def is_break(name: str) -> bool:
    """Tell whether an annotation marks a jump in time."""
    return bool(_BREAK.fullmatch(name))


def is_bad_span(name: str) -> bool:
    """Tell whether an annotation marks data that are not to be used."""
    return name.lower().startswith("bad")


def is_gap(name: str) -> bool:
    """Tell whether an annotation marks a span in which nothing was recorded."""
    return name.lower().startswith("bad_acq_skip")


def is_event(name: str) -> bool:
    """Tell whether an annotation marks something that trials can be locked to."""
    return not (is_break(name) or is_bad_span(name))


def samples_by_name(names: np.ndarray, samples: np.ndarray) -> Events:
    """Group samples by their events' names; both have the shape (n_events,)."""
    return {str(name): np.unique(samples[names == name]) for name in np.unique(names)}


def annotated_events(raw: mne.io.BaseRaw) -> Events:
    """Return the events among a recording's annotations."""
    names = sorted(filter(is_event, set(map(str, raw.annotations.description))))
    if not names:
        return {}
    codes = {name: code for code, name in enumerate(names)}
    events, _ = mne.events_from_annotations(raw, codes, None, verbose="error")
    return samples_by_name(np.array(names)[events[:, 2]], events[:, 0])


def without_decimals(name: str) -> str:
    """Spell a whole number in one way: "4.0" as "4". Other names stay as they are."""
    match = _WHOLE_NUMBER.fullmatch(name.strip())
    return match[1] if match else name.strip()


def _tags(name: str) -> set[str]:
    return {without_decimals(tag) for tag in name.split("/")}


def _plain_tags(name: str) -> set[str]:
    """Return the tags without case, spaces and the leading zeros of numbers."""
    tags = _tags("".join(name.lower().split()))
    return {str(int(tag)) if tag.isdecimal() else tag for tag in tags}


def matching(wanted: str, names: Collection[str]) -> list[str]:
    """Find names by their tags, as MNE does; else whatever their case and spaces."""
    for tags_of in _tags, _plain_tags:
        tags = tags_of(wanted)
        found = [name for name in names if tags <= tags_of(name)]
        if found:
            return found
    # BrainVision calls the code 1 "Stimulus/S  1".
    marker = {"stimulus", f"s{without_decimals(wanted)}"}
    return [name for name in names if _plain_tags(name) == marker]


def parse_condition(text: str, names: Collection[str] = ()) -> tuple[str, list[str]]:
    """Split "target=11,12" into the condition's name and its events.

    Text that finds one of the recording's ``names`` as it stands is left whole.
    """
    if matching(text, names):
        return text, [text]
    name, equals, members = text.partition("=")
    if not equals:
        members = text
    events = [member.strip() for member in members.split(",")]
    if not (name.strip() and all(events)):
        raise ValueError(
            f"{text!r} is no condition. Write it without spaces, as in: target=11,12."
        )
    return name.strip(), events


def choose_events(
    counts: Mapping[str, int], wanted: list[str] | None, hint: str
) -> dict[str, dict[str, list[str]]]:
    """Find the events of each condition.

    Parameters
    ----------
    counts : dict
        How often each event occurs.
    wanted : list of str | None
        The conditions as they were typed. None takes the only kind of event.
    hint : str
        Where else to look for an event that is not found.

    Returns
    -------
    conditions : dict
        For each condition, and each of its members as typed, the names that it finds.
    """
    shown = [f"{name!r} ({count})" for name, count in counts.items()]
    choices = ", ".join(shown[:_MAX_LISTED])
    if len(shown) > _MAX_LISTED:
        choices += f" and {len(shown) - _MAX_LISTED} more"
    if not wanted:
        if len(counts) > 1:
            raise ValueError(
                f"There are several events. Choose with --events: {choices}."
            )
        return {name: {name: [name]} for name in counts}
    conditions: dict[str, dict[str, list[str]]] = {}
    for text in wanted:
        name, members = parse_condition(text, counts)
        refuse_repeated(name, conditions)
        conditions[name] = {member: matching(member, counts) for member in members}
        if not any(conditions[name].values()):
            absent = " or ".join(map(repr, members))
            if any(map(is_bad_span, members)):
                hint = "A name that begins with 'bad' marks a bad span, as in MNE."
            raise ValueError(
                f"No event is {absent}. Choose with --events: {choices}. {hint}".strip()
            )
    _warn_of_other_spellings(conditions, counts)
    return conditions


def _warn_of_other_spellings(
    conditions: dict[str, dict[str, list[str]]], counts: Mapping[str, int]
) -> None:
    """Warn of events that differ from a chosen one only as a slip in typing would."""

    def plain(name: str) -> str:
        return "".join(name.lower().split()).rstrip(".")

    chosen = {
        name for own in conditions.values() for found in own.values() for name in found
    }
    spellings = {plain(name): name for name in sorted(chosen)}
    for name, count in counts.items():
        if name not in chosen and plain(name) in spellings:
            usual = spellings[plain(name)]
            warn(
                f"Leaving out {count} event(s) {name!r}. If they are the same as "
                f"{usual!r}, pool them: --events '{usual},{name}'."
            )


def refuse_repeated(name: str, conditions: Collection[str]) -> None:
    """Refuse a condition whose name is taken, since it would replace the other."""
    if name in conditions:
        raise ValueError(
            f"Two conditions are called {name!r}. Give each once; to pool events, write: "
            "--events target=11,12."
        )


def refuse_shared(conditions: Events) -> None:
    """Refuse conditions that have a trial in common."""
    counts = Counter(x for trials in conditions.values() for x in set(trials.tolist()))
    sharing = [
        repr(name)
        for name, trials in conditions.items()
        if any(counts[trial] > 1 for trial in trials.tolist())
    ]
    if sharing:
        raise ValueError(
            f"The conditions {listed(sharing)} share trials, so they cannot be "
            "compared. Choose events that exclude each other."
        )
