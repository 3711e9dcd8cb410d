"""Print each lower bound of pyproject.toml as a pin, for ``make test-oldest``."""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

config = tomllib.loads(
    (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
)
project, pins = config["project"], {}
for requirement in chain(
    project["dependencies"],
    *project["optional-dependencies"].values(),
    config["build-system"]["requires"],
):
    if bound := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        # An extra may ask for more than the package does; the package's bound is tested.
        pins.setdefault(bound[1], bound[2])
    elif re.search("[<=>]", requirement):
        sys.exit(f"Cannot pin {requirement!r}. Write it as name>=version.")
sys.stdout.writelines(f"{name}=={version}\n" for name, version in pins.items())
