"""Which files are whose."""

import os
import re
from collections import Counter
from pathlib import Path

from ...support.messages import listed, warn
from .bids import dataset_root, is_in_bids
from .formats import main_file

_SUBJECT = re.compile(r"sub-[^_]+(?=_)")
_TASK = re.compile(r"_(task-[^_.]+)")
_RUN = re.compile(r"_(run|split)-\d+")
#: The later parts of a split FIF file, as BIDS and as MNE name them.
_SPLIT = re.compile(r"_split-(\d+)")
_PART = re.compile(r"(.*(?:raw|sss|epo|meg|eeg))-\d+(\.fif)")


def group_by_person(paths: list[Path], *, are_runs: bool) -> dict[str, list[Path]]:
    """Return each person's name and files.

    Parameters
    ----------
    paths : list of Path
        The recordings. Names that begin with ``sub-<label>_``, as in BIDS, tell the
        person; any other file is a person of its own.
    are_runs : bool
        Whether to join all files of a ``sub-``, even of different sessions and tasks,
        and to take files without such a name for one person's.
    """
    subjects = {path: _subject(path) for path in paths}
    if are_runs and None in subjects.values():
        if len(set(subjects.values()) - {None}) > 1:
            raise ValueError(
                "--runs joins each person's files, but only some names begin with sub-, so "
                "the others' person is unknown. Name all files so, or fit one person."
            )
        return {paths[0].stem: paths}
    by_person: dict[tuple[Path | None, str], list[Path]] = {}
    for path, subject in subjects.items():
        person = (dataset_root(path), subject) if subject else (path, path.stem)
        by_person.setdefault(person, []).append(path)
    people = dict(zip(_names(by_person), by_person.values(), strict=True))
    for name, files in people.items():
        _check_are_runs(name, files, are_runs=are_runs)
    tasks = {task for path in paths for task in _TASK.findall(path.name)}
    if len(tasks) > 1 and not are_runs:
        raise ValueError(
            f"The files are of different tasks: {listed(tasks)}. Name those of one, as in "
            f"*_{min(tasks)}_*, or add --runs to pool them."
        )
    return people


def _subject(path: Path) -> str | None:
    match = _SUBJECT.match(path.name)
    return match[0] if match else None


def one_file_each(paths: list[Path]) -> list[Path]:
    """Keep one file of each recording, of all that a wildcard may have found."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A file stands twice. Give each once.")
    data_files = [x for x in paths if not (x.suffix == ".json" and is_in_bids(x))]
    headers = list(dict.fromkeys(map(main_file, data_files or paths)))
    stems = Counter((path.absolute().parent, path.stem) for path in headers)
    (_, stem), count = stems.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"The recording {stem} stands in several formats, and would count twice. Give "
            "one; if they are different recordings, rename them."
        )
    return [path for path in headers if not _continues_another(path, headers)]


def _continues_another(path: Path, paths: list[Path]) -> bool:
    """Tell whether MNE reads a part of a split FIF file along with an earlier part."""
    split = _SPLIT.search(path.name)
    if split:
        number = str(int(split[1]) - 1).zfill(len(split[1]))
        return path.with_name(_SPLIT.sub(f"_split-{number}", path.name)) in paths
    part = _PART.fullmatch(path.name)
    return part is not None and path.with_name(part[1] + part[2]) in paths


def _names(by_person: dict[tuple[Path | None, str], list[Path]]) -> list[str]:
    """Name people by their label or file, and where those are alike by their folders."""
    labels = [label for _, label in by_person]
    counts = Counter(labels)
    if len(counts) == len(labels):
        return labels
    firsts = [files[0] for files in by_person.values()]
    repeated = {x for x in map(_subject, firsts) if x and counts[x] > 1}
    if repeated:
        warn(
            f"The label {listed(repeated)} is in several datasets, and counts as another "
            "person in each. If it is the same person, give the files of one dataset."
        )
    root = os.path.commonpath([path.absolute() for path in firsts])
    return [path.absolute().relative_to(root).as_posix() for path in firsts]


def _check_are_runs(person: str, files: list[Path], *, are_runs: bool) -> None:
    """Refuse a person's files unless they are runs of one task in one session."""
    without_run = {path.absolute().with_name(_RUN.sub("", path.stem)) for path in files}
    if len(without_run) > 1 and not are_runs:
        examples = listed((path.name for path in files), 4)
        raise ValueError(
            f"The files of {person} differ in more than their run: {examples}. Name those "
            "of one session and task, or add --runs to pool each person's files."
        )
