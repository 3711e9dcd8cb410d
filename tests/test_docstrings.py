"""Every public function has an example that runs, and a signature that says its types."""

import doctest
import inspect
from functools import cache

import pytest

import mne_ap

PUBLIC = {
    name: item
    for module in (mne_ap, mne_ap.simulation)
    for name in module.__all__
    if inspect.isfunction(item := getattr(module, name))
}
make_head = mne_ap.make_template_head
stock_head = cache(make_head)


def head_once(info, **options):
    return (stock_head if isinstance(info, str) else make_head)(info, **options)


@pytest.mark.parametrize("name", PUBLIC)
def test_example_runs(name, monkeypatch, tmp_path):
    monkeypatch.setattr(mne_ap, "make_template_head", head_once)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
    assert "Any" not in str(inspect.signature(PUBLIC[name]))
