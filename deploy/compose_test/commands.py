"""Running commands, and waiting for things to become true."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

PROJECT = Path(__file__).resolve().parents[2]
# Far more than anything takes, so that a busy machine is slow and does not fail.
PATIENCE = 600

Result = TypeVar("Result")


class Failure(Exception):
    """A check did not hold, or could not be made."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Failure(message)


def run(*command: str | Path, timeout: float = PATIENCE, **options: Any) -> str:
    shown = " ".join(map(str, command))
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failure(f"`{shown}` failed: {error}") from None
    require(done.returncode == 0, f"`{shown}` exited {done.returncode}:\n{done.stdout}{done.stderr}"[-6000:])
    return str(done.stdout)


def succeeds(*command: str | Path, **options: Any) -> bool:
    try:
        run(*command, **options)
    except Failure:
        return False
    return True


def wait_for(what: str, look: Callable[[], Result], interval: float = 0.5) -> Result:
    """Call `look` until it returns something true. If it keeps raising, the last reason is reported."""
    deadline, reason = time.monotonic() + PATIENCE, ""
    while time.monotonic() < deadline:
        try:
            if result := look():
                return result
        except (Failure, OSError) as error:
            reason = f": {error}"
        time.sleep(interval)
    raise Failure(f"waited {PATIENCE} s for {what}{reason}")
