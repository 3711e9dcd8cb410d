"""How far each kind of head model puts a dipole from its true place."""

from typing import Any

from ..heads.subjects import is_template
from ..result.parts import FitRecord
from ..support.numbers import check_number

#: Root mean square (m), by whether the head is a template and whether there is MEG.
#: ``doc/accuracy.rst`` says where they come from, and how often the radius then holds.
_TYPICAL = {
    (True, False): 0.018,
    (True, True): 0.010,
    (False, False): 0.009,
    (False, True): 0.004,
}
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
    """Give it for a fit's head and sensors. A forward without an MRI counts as a template."""
    is_standard = is_template(fit.space.subject) or fit.space.subject == "fsaverage"
    has_mri = fit.space.subject is not None or (
        fit.space.midplane is not None and fit.space.midplane.frame == "MRI"
    )
    return _TYPICAL[
        is_standard or not has_mri, bool((fit.recording.channels.types != "eeg").any())
    ]
