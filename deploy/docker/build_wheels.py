"""Collects the wheels that the image installs: build_wheels.py FOLDER [options for pip download]."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
# No daemon imports it, and with its compiler it takes 220 MB.
LEFT_OUT = re.compile(r"galois\b")


def main(folder: str, *download_options: str) -> None:
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    needed = [requirement for requirement in project["dependencies"] if not LEFT_OUT.match(requirement)]
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, PROJECT], check=True)
    subprocess.run(
        [*pip, "download", "--only-binary=:all:", "--dest", folder, *download_options, *needed], check=True
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
