"""Builds both stacks, runs their checks, and removes what it made (the stand-in images are kept)."""

import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from checks import ONE_RELAY, THREE_RELAYS
from commands import Failure, require, succeeds
from images import choose_images
from stack import Stack, copy_project

STACKS = {"docker-compose.yml": ONE_RELAY, "docker-compose.chain.yml": THREE_RELAYS}


def check_stack(stack: Stack, checks: Sequence[Callable[[Stack], str]]) -> None:
    for check in checks:
        name = check.__name__.replace("_", " ")
        try:
            measured = check(stack)
        except (Failure, OSError) as error:
            print(stack.compose("logs", "--no-color", "--tail=30"))
            raise Failure(f"{name}: {error}") from None
        print(f"  ok: {name}" + (f" ({measured})" if measured else ""))


def main() -> None:
    require(succeeds("docker", "info"), "Docker is not running, or this user may not use it")
    with tempfile.TemporaryDirectory(prefix="flyprac-compose-") as scratch:
        copy = Path(scratch, "project")
        copy_project(copy)
        images = choose_images(copy)
        stacks = []
        try:
            for file, checks in STACKS.items():
                print(file)
                stacks.append(stack := Stack(copy, file, images))
                stack.compose("build", "--force-rm")
                check_stack(stack, checks)
        finally:
            for stack in stacks:
                stack.compose("down", "--timeout=1", "--remove-orphans", "--rmi=local")
            succeeds("docker", "image", "prune", "--force", "--filter=label=flyprac.stage=build")
    print(f"compose: {sum(map(len, STACKS.values()))} passed, 0 failed")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except Failure as failure:
        sys.exit(f"compose-test FAILED: {failure}")
    except KeyboardInterrupt:
        sys.exit("compose-test was interrupted")
