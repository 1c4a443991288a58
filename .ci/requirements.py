"""Prints what a make target needs from pyproject.toml: the dependencies, and the extra of that name."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
if sys.argv[1] == "demo":
    # No daemon imports galois, and with its compiler it outweighs all the rest.
    print(*(each for each in project["dependencies"] if not each.startswith("galois")), sep="\n")
else:
    print(*project["dependencies"], *project["optional-dependencies"][sys.argv[1]], sep="\n")
