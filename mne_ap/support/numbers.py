"""Checks of plain numbers."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def is_integer(value: Any) -> bool:
    """Tell whether a value is a whole number, and not a flag."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Give a finite, positive number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 <= value < np.inf or (value == 0 and not allow_zero):
        kind = "zero or a positive" if allow_zero else "a positive"
        raise ValueError(f"{name} must be {kind} number, got {value!r}.")
    return float(value)
