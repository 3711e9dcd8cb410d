"""Import of the packages that only some features need."""

from importlib import import_module
from types import ModuleType


def require(package: str, extra: str, feature: str) -> ModuleType:
    """Import ``package``, or say which extra brings it."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {package}, which comes with the '{extra}' extra: run "
            f'pip install ".[{extra}]" in the mne_ap checkout, or pip install {package}'
        ) from error
