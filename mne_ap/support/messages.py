"""Helpers for warnings and error messages."""

from collections.abc import Iterable

import mne


def warn(message: str) -> None:
    """Warn through MNE, so that its log level and log file apply, at the user's line."""
    mne.utils.warn(message, module="mne_ap", ignore_namespaces=("mne", "mne_ap"))


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join a few names, and count the rest."""
    names = sorted(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
