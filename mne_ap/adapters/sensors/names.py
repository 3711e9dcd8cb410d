"""What the names of EEG channels say, as clinics and amplifiers write them."""

import re
from collections.abc import Iterable
from functools import lru_cache

_PREFIX = re.compile(r"^(eeg|pol)(?=[\s_:.-]|\d)[\s_:.-]*")
#: A reference that is no electrode of the scalp.
_REFERENCE = re.compile(
    r"ref\d*|le|re|av\w*|ar|car|cs\d|g\d|gnd|org|lm|[am]12|[am]1\+?[am]2"
)
_AUXILIARY = re.compile(
    r"(?<![a-z])([vhlrs]?e[ckom]g[lrvh]?|[vh]eo[ulrg]?|[lr]oc|pg[12]|photic|photo|phot|"
    r"resp\w*|pulse|pleth|s[ap]o2|gsr|eda|temp|ibi|bursts|suppr|chin|trig\w*|status|"
    r"event\w*|mark\w*|mk|stim?|dc|aux|misc|erg|vns|"
    # What headsets record of themselves; "cq" and "eq" are an electrode's quality.
    r"[ce]q|counter|interpolated|battery|time_?stamp|sync|gyro\w*|acc[xyz]?|accel\w*|"
    r"mag[xyz])(?![a-z])"
)
#: The older names of the 10-20 system, and Silverman's anterior temporal electrodes.
_NEWER = dict(t3="t7", t4="t8", t5="p7", t6="p8", t1="ft9", t2="ft10", vref="cz")


@lru_cache(4096)
def parts(name: str) -> tuple[str, str]:
    """Split "EEG Fp1-F7" into "fp1" and "f7". A name without a reference gives ""."""
    words = re.split(r"\s*[-:]\s*", _PREFIX.sub("", name.lower().strip()))
    first, second = (_PREFIX.sub("", x).strip(". ") for x in [*words, ""][:2])
    if match := re.fullmatch(r"(.+)[_ ](\w+)", first):  # "Fp1_Ref"
        first, second = (
            match.groups() if _REFERENCE.fullmatch(match[2]) else (first, second)
        )
    return first, "" if second.isdecimal() else second  # MNE numbers names that repeat


def is_reference(word: str) -> bool:
    """Tell whether the second part of a name stands for no electrode."""
    return not word or bool(_REFERENCE.fullmatch(word))


def is_auxiliary(name: str) -> bool:
    """Tell whether a channel records heart, eyes, muscles, a stimulus or the device."""
    return bool(_AUXILIARY.search(name.lower()))


def key_of(word: str) -> str:
    """Spell an electrode in one way: "t3" as "t7", and "e7" or "007" as "7"."""
    return re.sub(r"^e?0*(?=\d+$)", "", _NEWER.get(word, word))


def matched(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Give the known name of each that has one; the same spelling comes first."""
    known = list(known)
    exact = {name.lower(): name for name in known}
    by_word = {parts(name)[0]: name for name in known}
    by_key = {key_of(word): name for word, name in by_word.items()}
    found = {
        name: exact.get(name.lower())
        or by_word.get(word := parts(name)[0])
        or by_key.get(key_of(word))
        for name in names
    }
    return {name: other for name, other in found.items() if other}
