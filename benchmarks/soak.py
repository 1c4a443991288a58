"""Soak a relay and a receiver on loopback: many senders at once, then many transfers beside garbage.

Prints each daemon's memory, open files and threads as it goes, and exits 1 if a transfer fails,
a file differs, or a daemon grows. Needs Linux, for /proc.
"""

import argparse
import asyncio
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from flyprac_net import TransferError, send_files
from flyprac_net.files import create_key

FLYPRAC = [sys.executable, "-P", "-m", "flyprac_daemons"]
MEMORY_LIMIT_MB = 200
# "Flat" compares the last sample with the one half way, by when the daemons' tables have filled.
ALLOWED_GROWTH_MB = 10
ALLOWED_MORE_FILES = 4
SAMPLES = 10
AT_ONCE = 4
GARBAGE_PER_SECOND = 500


class Usage(NamedTuple):
    megabytes: float
    peak_megabytes: float
    files: int
    threads: int


class Daemon:
    def __init__(self, stack: ExitStack, scratch: Path, name: str, *words: str) -> None:
        self.name = name
        self._log = scratch / f"{name}.jsonl"
        command = [*FLYPRAC, name, "--listen", "127.0.0.1:0", "--json", *words]
        with self._log.open("w") as log, (scratch / f"{name}.err").open("w") as errors:
            self._process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=errors))
        stack.callback(self._process.kill)
        while not self._log.read_text().endswith("\n") and self._process.poll() is None:
            time.sleep(0.02)
        self.address: str = json.loads(self._log.read_text())["address"]

    def usage(self) -> Usage:
        folder = Path(f"/proc/{self._process.pid}")
        status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
        now, peak = (int(status[key].split()[0]) * 1024 / 1e6 for key in ("VmRSS", "VmHWM"))
        return Usage(now, peak, len(os.listdir(folder / "fd")), int(status["Threads"]))

    def stop(self) -> dict[str, int]:
        """Returns its drops by cause."""
        self._process.terminate()
        self._process.wait()
        drops = json.loads(self._log.read_text().splitlines()[-1])["drops"]
        return {cause: count for cause, count in drops.items() if count}


class Soak:
    def __init__(self, stack: ExitStack, keyed: bool) -> None:
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flyprac-soak-")))
        self.inbox = self.scratch / "inbox"
        self.key = self.scratch / "key" if keyed else None
        if self.key:
            create_key(self.key)
        self.key_option = ["--key-file", str(self.key)] if self.key else []
        receiver = Daemon(stack, self.scratch, "receive", "--out", str(self.inbox), *self.key_option)
        self.relay = Daemon(stack, self.scratch, "relay", "--to", receiver.address, *self.key_option)
        self.daemons = [self.relay, receiver]
        self.problems: list[str] = []
        self.rng = random.Random(1)

    def make_file(self, name: str, size: int) -> Path:
        path = self.scratch / name
        path.write_bytes(self.rng.randbytes(size))
        return path

    def check_and_remove(self, path: Path) -> None:
        copy = self.inbox / path.name
        if not copy.exists() or copy.read_bytes() != path.read_bytes():
            self.problems.append(f"{path.name} did not arrive identical")
        path.unlink()
        copy.unlink(missing_ok=True)

    def sample(self, label: str) -> list[Usage]:
        usages = [daemon.usage() for daemon in self.daemons]
        cells = (
            f"{daemon.name} {use.megabytes:5.1f} MB (peak {use.peak_megabytes:5.1f}) "
            f"{use.files:3} files {use.threads:2} threads"
            for daemon, use in zip(self.daemons, usages, strict=True)
        )
        print(f"{label:>18}: " + " | ".join(cells), flush=True)
        return usages

    async def crowd(self, senders: int, size: int) -> None:
        """On one event loop the senders start in the same instant, which processes would not."""
        started = time.monotonic()
        paths = [self.make_file(f"crowd-{number}", size) for number in range(senders)]
        await asyncio.gather(*map(self.transfer, paths))
        self.sample(f"{senders} at once")
        print(f"{'':>20}{senders} x {size:,} bytes took {time.monotonic() - started:.1f} s")

    async def transfer(self, path: Path) -> None:
        try:
            await send_files(path, self.relay.address, key_file=self.key)
        except TransferError as error:
            self.problems.append(f"{path.name}: {error}")
        self.check_and_remove(path)

    async def endure(self, transfers: int) -> None:
        garbage = asyncio.create_task(self.pour_garbage())
        slots = asyncio.Semaphore(AT_ONCE)

        async def one(number: int) -> None:
            async with slots:
                await self.transfer(self.make_file(f"file-{number}", int(10 ** self.rng.uniform(0, 5.7))))

        history = []
        for part in range(SAMPLES):
            numbers = range(transfers * part // SAMPLES, transfers * (part + 1) // SAMPLES)
            await asyncio.gather(*map(one, numbers))
            await asyncio.sleep(0.2)  # For the last goodbyes.
            history.append(self.sample(f"{numbers.stop} transfers"))
        garbage.cancel()
        with suppress(asyncio.CancelledError):
            await garbage
        for daemon, middle, last in zip(self.daemons, history[SAMPLES // 2 - 1], history[-1], strict=True):
            grew = last.megabytes > middle.megabytes + ALLOWED_GROWTH_MB
            if (
                grew
                or last.files > middle.files + ALLOWED_MORE_FILES
                or last.peak_megabytes > MEMORY_LIMIT_MB
            ):
                self.problems.append(f"{daemon.name} went from {middle} to {last}")

    async def pour_garbage(self) -> None:
        """Random bytes, and the cut and mangled packets of transfers that are never finished."""
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            while True:
                real = await self.abandoned_packets()
                for _ in range(GARBAGE_PER_SECOND // 10):
                    for daemon in self.daemons:
                        host, port = daemon.address.split(":")
                        for _ in range(10):
                            sock.sendto(self.garbage_from(self.rng.choice(real)), (host, int(port)))
                    await asyncio.sleep(10 / GARBAGE_PER_SECOND)

    def garbage_from(self, packet: bytes) -> bytes:
        cut = self.rng.randrange(len(packet))
        noise = self.rng.randbytes(len(packet) - cut)
        return self.rng.choice([noise, packet[:cut], packet[:cut] + noise])

    async def abandoned_packets(self) -> list[bytes]:
        with socket.socket(type=socket.SOCK_DGRAM) as tap:
            tap.bind(("127.0.0.1", 0))
            tap.setblocking(False)
            to = f"127.0.0.1:{tap.getsockname()[1]}"
            sender = asyncio.create_task(send_files(self.make_file("lost", 200_000), to, key_file=self.key))
            packets = [await asyncio.get_running_loop().sock_recv(tap, 2000) for _ in range(3)]
            sender.cancel()
            await asyncio.wait([sender])
            return packets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--senders", type=int, default=50, help="senders at once (default 50)")
    parser.add_argument("--bytes", type=int, default=2_000_000, help="what each of them sends (default 2 MB)")
    parser.add_argument("--transfers", type=int, default=2000, help="transfers beside garbage (default 2000)")
    parser.add_argument("--key", action="store_true", help="use a key")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        soak = Soak(stack, options.key)
        soak.sample("idle")
        asyncio.run(soak.crowd(options.senders, options.bytes))
        asyncio.run(soak.endure(options.transfers))
        for daemon in soak.daemons:
            drops = daemon.stop()
            print(f"{daemon.name} dropped {drops}")
            if "internal error" in (errors := (soak.scratch / f"{daemon.name}.err").read_text()):
                soak.problems.append(f"{daemon.name} said: {errors[errors.index('internal error') :][:200]}")
    print("\n".join(soak.problems) or "every transfer arrived, and both daemons stayed flat")
    sys.exit(bool(soak.problems))


if __name__ == "__main__":
    main()
