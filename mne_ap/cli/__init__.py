"""The ``mne-ap`` command."""

import gc
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

_INTERRUPTED = 130  # the shell's status for SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit status."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            # Importing MNE takes seconds, in which Ctrl-C is as likely as later.
            from .run import run

            status = run(sys.argv[1:] if argv is None else argv, Path(scratch))
        except KeyboardInterrupt:
            sys.stderr.write("mne-ap: interrupted\n")
            status = _INTERRUPTED
        # Epochs keep their files open until they are collected, and Windows cannot remove
        # an open file. Only here has an error's traceback let go of them too.
        if any(Path(scratch).iterdir()):
            gc.collect()
    return status
