"""Chooses the images to test with: the public ones if they can be had, otherwise local stand-ins."""

import hashlib
import os
import re
import sys
from pathlib import Path

from commands import PROJECT, run, succeeds

BUILD_SECONDS = 1800
STAND_INS = PROJECT / "deploy/stand-ins"


def choose_images(copy: Path) -> dict[str, str]:
    """The compose variables that name the images. With stand-ins, `copy` also gets wheels."""
    services = (PROJECT / "deploy/docker/services.yml").read_text()
    defaults = dict(re.findall(r"\$\{(BASE_IMAGE|PROMETHEUS_IMAGE):-([^}]+)\}", services))
    public = {name: os.environ.get(name, default) for name, default in defaults.items()}
    if os.environ.get("STAND_INS") != "yes" and all(map(_can_be_had, public.values())):
        print("images:", ", ".join(public.values()))
        return public

    print("images: local stand-ins made from Debian's packages, and wheels built on this host")
    recipe = hashlib.sha256(STAND_INS.read_bytes() + Path("/etc/os-release").read_bytes()).hexdigest()[:12]
    base, prometheus = (f"flyprac-stand-in-{kind}:{recipe}" for kind in ("base", "prometheus"))
    if not (_is_here(base) and _is_here(prometheus)):
        run(STAND_INS, base, prometheus, timeout=BUILD_SECONDS)
    python = run("docker", "run", "--rm", "--network=none", base, "python3", "--version").split()[1]
    script = copy / "deploy/docker/build_wheels.py"
    run(sys.executable, script, copy / "wheels", f"--python-version={python}", timeout=BUILD_SECONDS)
    return {"BASE_IMAGE": base, "PROMETHEUS_IMAGE": prometheus}


def _is_here(image: str) -> bool:
    return succeeds("docker", "image", "inspect", image)


def _can_be_had(image: str) -> bool:
    return _is_here(image) or succeeds("docker", "pull", image)
