"""Print the lowest version that pyproject.toml allows of each dependency, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = project["optional-dependencies"]
extras = [each for name, group in groups.items() if name not in ("dev", "docs") for each in group]
for requirement in project["dependencies"] + extras:
    bound = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement)
    if not bound:
        raise SystemExit(f"pyproject.toml must give {requirement!r} as NAME>=VERSION.")
    print("==".join(bound.groups()))
