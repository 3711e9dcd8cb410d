"""Sphinx settings."""

import os
from urllib.request import urlopen

import mne

import mne_ap

project = "mne_ap"
author = "The mne_ap developers"
copyright = f"2026, {author}"
release = version = mne_ap.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
html_theme = "pydata_sphinx_theme"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"method/accuracy": [], "method/speed": []}  # room for the wide tables
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "subsection_order": ["../examples/sample", "../examples/template"],
    "within_subsection_order": "FileNameSortKey",
    "ignore_pattern": "benchmarks",
    "download_all_examples": False,
    "ignore_repr_types": r"matplotlib\.",
    "abort_on_example_error": True,
}
mne.set_log_level("warning")

_note = "The results shown come from the full dataset."
if "miniature" in os.environ.get("MNE_DATASETS_SAMPLE_PATH", ""):
    _note = (
        "This copy of the manual was built on a miniature of the dataset, with partly "
        "simulated trials and a stand-in cortex, so your results will differ."
    )
rst_epilog = f".. |sample_note| replace:: *{_note}*"


def _reachable(url):
    try:
        urlopen(f"{url}/objects.inv", timeout=5).close()
    except OSError:
        return False
    return True


# An inventory that cannot be fetched would be a warning, and so an error.
intersphinx_mapping = {
    name: (url, None)
    for name, url in {"mne": "https://mne.tools/stable"}.items()
    if not os.environ.get("MNE_AP_OFFLINE") and _reachable(url)
}
