"""The demo's processes: started in a chain, and all gone afterwards, however it ends."""

import asyncio
import ctypes
import hashlib
import importlib.util
import json
import os
import random
import signal
import socket
import sys
import tempfile
from contextlib import AsyncExitStack, ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from flyprac_net.channel.settings import Channel
from flyprac_net.errors import FlypracError, TransferError

Summary = dict[str, Any]

SAMPLE_BYTES = 1_000_000
START_WAIT = 60.0
STOP_WAIT = 5.0
PATIENCE = 10
"""The sender's --timeout. With a hopeless scheme, this is how long the demo takes."""
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Plan:
    file: Path
    ber: float
    relays: int
    scheme: str
    seed: int | None

    def __post_init__(self) -> None:
        Channel(ber=self.ber)
        if not self.file.is_file() or not os.access(self.file, os.R_OK):
            raise FlypracError(f"{self.file} is not a file that can be read: name one, or leave FILE out")


@dataclass(frozen=True)
class Result:
    """Each process's summary, in the order that packets pass them."""

    sender: Summary
    relays: list[Summary]
    receiver: Summary
    shims: list[Summary]
    sent_sha256: str
    arrived_sha256: str | None


def sample_file() -> Path:
    """The compiled module of numpy, which we depend on, that is nearest to 1 MB."""
    numpy = importlib.util.find_spec("numpy")
    modules = Path(numpy.origin).parent.glob("*/*.so") if numpy and numpy.origin else ()
    return min([Path(sys.executable), *modules], key=lambda path: abs(path.stat().st_size - SAMPLE_BYTES))


class _Node:
    """One flyprac process, read through its JSON lines."""

    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self._name = name
        self._process = process

    async def event(self, wanted: str) -> Summary:
        assert self._process.stdout
        async for line in self._process.stdout:
            event: Summary = json.loads(line)
            if event["event"] == wanted:
                return event
            if event["event"] == "summary":
                raise TransferError(f"the demo's {self._name} ended early: {event.get('error', 'stopped')}")
        raise TransferError(f"the demo's {self._name} died with status {await self._process.wait()}")

    async def address(self) -> str:
        try:
            return str((await asyncio.wait_for(self.event("listening"), START_WAIT))["address"])
        except TimeoutError:
            raise TransferError(f"the demo's {self._name} did not start in {START_WAIT:g} s") from None

    async def stop(self) -> Summary:
        self.signal(signal.SIGTERM)
        return await asyncio.wait_for(self.event("summary"), STOP_WAIT)

    def signal(self, number: int) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    async def reap(self) -> None:
        self.signal(signal.SIGTERM)  # So that a sender takes its progress bar off the screen.
        try:
            await asyncio.wait_for(self._process.communicate(), STOP_WAIT)
        except (TimeoutError, asyncio.CancelledError):
            self.signal(signal.SIGKILL)
            await self._process.wait()


async def _spawn(cleanup: AsyncExitStack, name: str, *words: str, show_progress: bool = False) -> _Node:
    # The user's settings for real daemons, such as a key or a metrics port, are not meant for these.
    commands = tuple(f"FLYPRAC_{command}_" for command in ("SEND", "RECEIVE", "RELAY", "SHIM"))
    environment = {key: value for key, value in os.environ.items() if not key.startswith(commands)}
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "flyprac_daemons", name, "--json", *words),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=None if show_progress and sys.stderr.isatty() else asyncio.subprocess.DEVNULL,
        env=environment,
        start_new_session=True,
        # Not even kill -9 of the demo leaves a daemon behind.
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if prctl else None,
    )
    node = _Node(name, process)
    cleanup.push_async_callback(node.reap)
    return node


def _free_addresses(count: int) -> list[str]:
    """Chosen beforehand, so that the daemons can start all at once and not each after its neighbour."""
    with ExitStack() as held:
        sockets = [held.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for sock in sockets:
            sock.bind(("127.0.0.1", 0))
        return [f"127.0.0.1:{sock.getsockname()[1]}" for sock in sockets]


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


async def run_demo(plan: Plan) -> Result:
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, task.cancel)
    source = plan.file.resolve()  # `send` would skip a symlink.
    seed = random.randrange(2**31) if plan.seed is None else plan.seed
    async with AsyncExitStack() as cleanup:
        inbox = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="flyprac-demo-")))
        # Shims stand at the even places of the chain, relays at the odd ones, and the receiver last.
        addresses = _free_addresses(2 * plan.relays + 2)
        chain = []
        for place, (here, onward) in enumerate(pairwise(addresses)):
            role = ("relay",) if place % 2 else ("shim", "--ber", str(plan.ber), "--seed", str(seed + place))
            chain.append(await _spawn(cleanup, *role, "--listen", here, "--to", onward))
        chain.append(await _spawn(cleanup, "receive", "--listen", addresses[-1], "--out", str(inbox)))
        for node in chain:
            await node.address()

        options = ("--to", addresses[0], "--scheme", plan.scheme, "--timeout", str(PATIENCE), "--in-demo")
        sender = await _spawn(cleanup, "send", str(source), *options, show_progress=True)
        sent = await sender.event("summary")
        summaries = await asyncio.gather(*(node.stop() for node in chain))
        arrived = inbox / source.name
        return Result(
            sender=sent,
            relays=summaries[1:-1:2],
            receiver=summaries[-1],
            shims=summaries[::2],
            sent_sha256=_sha256(source),
            arrived_sha256=_sha256(arrived) if arrived.exists() else None,
        )
