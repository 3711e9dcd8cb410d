"""The folders in which builds write the cache's entries, and what killed ones leave."""

import os
import platform
import re
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_NAME = re.compile(r"\.draft-[0-9a-f]{32}")
_LONGEST_BUILD = 24 * 3600  # s; a build takes a minute


@contextmanager
def draft_in(parent: Path) -> Iterator[Path]:
    """Lend an empty folder, under a lock that the system lifts if the process dies."""
    # Not mkdtemp, whose folders only their owner can read.
    (draft := parent / f".draft-{uuid.uuid4().hex}").mkdir(parents=True)
    try:
        with (draft / "unlocked").open("wb") as file:
            with suppress(OSError):  # without locks, the draft is judged by its age
                _lock(file, exclusive=True)
                # Named only now, so that it is never seen free while the build runs.
                (draft / "unlocked").rename(draft / _own_lock())
            (draft / "entry").mkdir()
            yield draft / "entry"
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def remove_abandoned(parents: Iterable[Path]) -> None:
    """Remove the drafts in these folders whose builds have died."""
    for parent in parents:
        with suppress(OSError):  # not a folder, or another user's
            for name in filter(_NAME.fullmatch, os.listdir(parent)):
                with suppress(OSError):
                    if _is_abandoned(parent / name):
                        shutil.rmtree(parent / name, ignore_errors=True)


def _is_abandoned(draft: Path) -> bool:
    for lock in draft.glob("lock-*"):
        with lock.open("rb") as file:
            try:
                _lock(file, exclusive=False)
            except BlockingIOError:
                return False
        # Some network disks keep each machine's locks to itself.
        if lock.name == _own_lock():
            return True
    return time.time() - draft.stat().st_mtime > _LONGEST_BUILD


def _own_lock() -> str:
    return f"lock-{zlib.crc32(platform.node().encode()):08x}"


def _lock(file: IO[bytes], exclusive: bool) -> None:
    if sys.platform == "win32":
        raise OSError("Windows has no flock.")
    import fcntl

    fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
