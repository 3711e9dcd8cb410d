"""The decorator by which a function's fits keep the warnings that it raised."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import mne

from ..support.messages import OF_ESTIMATE, collecting
from .fit import DipoleFit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def keeps_warnings(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Decorate a function that gives a new fit, a fit and its residual, or many fits.

    A covariance keeps them as well, for the fits that will use it.
    """

    @wraps(function)
    def keeping(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with collecting() as heard:
            result = function(*args, **kwargs)
        is_one = isinstance(result, DipoleFit | mne.Covariance)
        items: Any = [result] if is_one else result
        for item in items:
            if isinstance(item, DipoleFit):
                item.record = item.record.with_cautions(heard)
            elif isinstance(item, mne.Covariance) and heard:
                item[OF_ESTIMATE] = [caution.text for caution in heard]
        return result

    return keeping
