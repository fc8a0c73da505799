"""Print each library that the package or one of its users' extras declares, pinned to its lowest version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (needs for name, needs in project["optional-dependencies"].items() if name != "dev")
for requirement in sum(extras, project["dependencies"]):
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))
