"""The library's advice, reworded for those who have options instead of arguments."""

import re

#: Patterns in the library's messages, and what the command says in their place.
_REWORDINGS = {
    r"([Mm]ark [\w ]{1,20} bad\b.*)": r"\1 The option for bad channels is --bads.",
    r"in info\['bads'\], or crop those samples away": "with --bads",
    r"\bmark bad channels\b": "name bad channels with --bads",
    r"\bn_sources=": "--n-sources ",
    r"\bn_sources\b": "--n-sources",
    r"\bsymmetric=True\b": "--symmetric",
    r", or pass a single dipole as known": "",
    r"\bLeave fwd out\b": "Leave --fwd out",
    r"with (a fit with )?symmetric=False": "with single dipoles (in localize, --unpaired)",
    r'with symmetric="auto"': "with a fit without --symmetric",
    r'\bprior="auto"': "--prior auto",
    r"\brotating=True\b": "--rotating",
    r"pass the epochs if this was an average": "add --filter and --reject",
    r"(In MNE's head frame x points [^.]*\.)": r"\1 For an electrode file, check --axes.",
    # Remedies that only Python offers; each such message has another.
    r" If you gave the covariance, check it with evoked\.plot_white\.": "",
    r" The functions that take max_iter, [^.]*\.": "",
    r", or draw more samples with sample_posterior": "",
}


def for_command(message: str) -> str:
    """Replace the names of Python's arguments and methods by the command's options."""
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message
