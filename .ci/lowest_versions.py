"""Print the lowest version that pyproject.toml allows of each library that users install, for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [lines for name, lines in project["optional-dependencies"].items() if name != "dev"]
for line in (line for lines in (project["dependencies"], *extras) for line in lines):
    if not (bound := re.match(r"([\w.-]+)>=([\d.]+)", line)):
        raise SystemExit(f"{line} needs a lower bound, written first")
    print(f"{bound[1]}=={bound[2]}")
