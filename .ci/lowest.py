"""Prints pip constraints that hold each dependency at the lowest version that it declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for group in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in group:
        if lowest := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print("==".join(lowest.groups()))
