"""The works that a methods paragraph may cite."""

#: Each citation as it stands in the text, and its reference.
_REFERENCES = {
    "Adler et al., 2024": "Adler, A., Wax, M., & Pantazis, D. (2024). Localization of "
    "brain signals by alternating projection. Biomedical Signal Processing and Control, "
    "90, 105796.",
    "Desikan et al., 2006": "Desikan, R. S., et al. (2006). An automated labeling system "
    "for subdividing the human cerebral cortex on MRI scans into gyral based regions of "
    "interest. NeuroImage, 31, 968-980.",
    "Fischl et al., 1999": "Fischl, B., Sereno, M. I., Tootell, R. B. H., & Dale, A. M. "
    "(1999). High-resolution intersubject averaging and a coordinate system for the "
    "cortical surface. Human Brain Mapping, 8, 272-284.",
    "Gramfort et al., 2013": "Gramfort, A., et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience, 7, 267.",
    "Ilmoniemi and Sarvas, 2019": "Ilmoniemi, R. J., & Sarvas, J. (2019). Brain Signals: "
    "Physics and Mathematics of MEG and EEG. MIT Press.",
    "Mäkelä et al., 2018": "Mäkelä, N., Stenroos, M., Sarvas, J., & Ilmoniemi, R. J. "
    "(2018). Truncated RAP-MUSIC (TRAP-MUSIC) for MEG and EEG source localization. "
    "NeuroImage, 167, 73-83.",
    "Mosher and Leahy, 1999": "Mosher, J. C., & Leahy, R. M. (1999). Source localization "
    "using recursively applied and projected (RAP) MUSIC. IEEE Transactions on Signal "
    "Processing, 47, 332-340.",
}


def with_references(sentences: list[str]) -> str:
    """Join sentences, and add an empty line and a line for each work that they cite."""
    text = " ".join(sentences)
    cited = [
        reference for citation, reference in _REFERENCES.items() if citation in text
    ]
    return "\n".join([text, "", *cited])
