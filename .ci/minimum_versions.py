"""Print pyproject.toml's requirements, each pinned to the oldest version that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
