"""How far each kind of head model puts a dipole from its true place."""

from typing import Any

from ..heads.recognition import is_average_head
from ..result.parts import FitRecord
from ..support.numbers import check_number

#: Root mean squares (m). ``doc/method/accuracy.rst`` says where they come from.
_TEMPLATE = {"EEG": 0.012, "MEG": 0.009}
_OWN = {"EEG": 0.010, "MEG": 0.006}
_LARGEST = 0.1  # m; more is a number in mm


def check_head_error(value: Any) -> float | str:
    """Give "auto", or the error in m, which is zero for None."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value or 0.0
    if (
        isinstance(value, str)
        or check_number(value, "head_error", allow_zero=True) > _LARGEST
    ):
        raise ValueError(
            f'head_error must be None, "auto" or a distance in metres, such as 0.01 for 10 '
            f"mm; got {value!r}."
        )
    return float(value)


def typical_head_error(fit: FitRecord) -> float:
    """Give it for a fit's head and sensors. A head without an MRI counts as a template."""
    typical = _TEMPLATE if is_average_head(fit.space) else _OWN
    errors = [typical[name] for name, _ in fit.recording.channels.modalities()]
    return sum(errors) / len(errors)
