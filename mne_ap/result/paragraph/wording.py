"""Numbers and lists as prose has them."""

from collections.abc import Iterable


def span_of(values: Iterable[float], form: str = ".0f") -> str:
    """Word the range of some numbers, as in "3 to 6"; one number if they are all alike."""
    numbers = list(values)
    ends = (format(x + 0, form) for x in (min(numbers), max(numbers)))  # no "-0"
    return " to ".join(dict.fromkeys(ends))


def in_series(texts: Iterable[str], conjunction: str = "and") -> str:
    """Join the distinct texts, as in "a, b and c"."""
    *others, last = dict.fromkeys(texts)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def counted(number: int, noun: str) -> str:
    """Word a number of things whose plural ends in "s"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def milliseconds(seconds: float) -> str:
    """Word a time in ms, to a tenth at most."""
    return f"{round(1000 * float(seconds), 1) + 0:g}"
