"""The rules of the package's architecture."""

import ast
from pathlib import Path

import mne_ap

ROOT = Path(mne_ap.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                "." * node.level + f"{node.module or ''}.{a.name}".lstrip(".")
                for a in node.names
            )


def test_imports_keep_to_their_rooms():
    paths = list(ROOT.rglob("*.py"))
    assert len(paths) > 20
    for path in paths:
        for name in imports(path):
            package = name.split(".")[0]
            assert not (package == "mne" and "._" in name), (
                f"{path} imports private {name}"
            )
            if path.parent.name == "solver":
                assert package != "mne" and not name.startswith(".."), (
                    f"{path} imports {name}"
                )
            if path.parent.name == "adapters":
                assert not name.startswith("..result"), f"{path} imports {name}"
            if package in ("matplotlib", "pyvista") and path.parent.name != "viz":
                assert (path.name, name) == ("fit.py", "matplotlib.figure.Figure")
