"""Send a file over two pseudo-terminals joined by a modelled serial wire, with flyprac and with ZMODEM.

Prints one JSON line for each run. `share` is the file's bytes for each byte that the wire could have
carried (baud / 10 a second), from the sender's first byte until the file is whole; 0 if it never was.
ZMODEM needs `sz` and `rz`, from Debian's lrzsz. Exits 1 if flyprac's share is ever below --least.
"""

import argparse
import json
import os
import random
import select
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from harness import FLYPRAC, running

from flyprac_net.channel.errors import BitErrors

TICK = 0.002
LONGEST_TURN = 0.5
ZMODEM_OPTIONS = {"zmodem": [], "zmodem-short": ["--packetlen", "128", "--windowsize", "1024"]}
WIRES = {"clean": (0.0, 0.0), "mild": (1e-5, 0.0), "noisy": (5e-4, 1e-5)}
"""BER, and the share of bytes that are dropped."""


class Direction:
    def __init__(self, source: int, target: int, ber: float, drop: float, seed: int) -> None:
        self.source, self.target = source, target
        self.carried = 0
        self.first_byte_at: float | None = None
        self._errors, self._drop, self._rng = BitErrors(ber, None, seed), drop, np.random.default_rng(seed)
        self.free_at = 0.0
        self._on_the_wire = b""

    def step(self, now: float, speed: float) -> None:
        """Hand over what has crossed, and take as much more as crosses in a tick."""
        if now < self.free_at:
            return
        was_busy = bool(self._on_the_wire)
        if was_busy:
            with suppress(BlockingIOError):  # A reader that is behind overruns, as on a real port.
                os.write(self.target, self._on_the_wire)
            self._on_the_wire = b""
        start = self.free_at if was_busy else now
        with suppress(BlockingIOError):
            data = np.frombuffer(os.read(self.source, int((now - start + TICK) * speed) + 1), np.uint8).copy()
            self.first_byte_at = self.first_byte_at or now
            self.carried += len(data)
            self.free_at = start + len(data) / speed
            self._errors.apply(data)
            self._on_the_wire = data[self._rng.random(len(data)) >= self._drop].tobytes()

    @property
    def has_waiting(self) -> bool:
        return self.is_busy or bool(select.select([self.source], [], [], 0)[0])

    @property
    def is_busy(self) -> bool:
        return bool(self._on_the_wire)


class Wire(ExitStack):
    """With a `turnaround`, it is half duplex: a side keeps the wire until it pauses, or for half a second."""

    def __init__(self, baud: int, ber: float, drop: float, turnaround: float | None, seed: int) -> None:
        super().__init__()
        (near, self.near), (far, self.far) = os.openpty(), os.openpty()
        for descriptor in (near, self.near, far, self.far):
            self.callback(os.close, descriptor)
            tty.setraw(descriptor)
        os.set_blocking(near, False)
        os.set_blocking(far, False)
        self.speed, self._turnaround = baud / 10, turnaround
        self.forward = Direction(near, far, ber, drop, 2 * seed)
        self.backward = Direction(far, near, ber, drop, 2 * seed + 1)

    def run(self, done: Callable[[], bool], seconds: float) -> None:
        talking, listening = self.forward, self.backward
        turned_at = time.monotonic()
        end = turned_at + seconds
        while (now := time.monotonic()) < end and not done():
            talking.step(now, self.speed)
            if self._turnaround is None:
                listening.step(now, self.speed)
            elif now > turned_at + self._turnaround + 2 * TICK and listening.has_waiting:
                must_yield = not talking.is_busy or now > turned_at + LONGEST_TURN
                if must_yield:
                    talking, listening, turned_at = listening, talking, now
                    talking.free_at = now + self._turnaround
            time.sleep(TICK / 2)


def start_flyprac(wire: Wire, source: Path, out: Path, args: argparse.Namespace) -> None:
    near, far = (f"serial://{os.ttyname(end)}?baud={args.baud}" for end in (wire.near, wire.far))
    both = shlex.split(args.all_options)
    receive = [FLYPRAC, "receive", "--listen", far, "--out", str(out), "--json", *both]
    receiver = wire.enter_context(running(receive, stdout=subprocess.PIPE))
    assert receiver.stdout and receiver.stdout.readline()
    send = [FLYPRAC, "send", str(source), "--to", near, *both, *shlex.split(args.send_options)]
    wire.enter_context(running(send, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))


def start_zmodem(wire: Wire, source: Path, out: Path, options: list[str]) -> None:
    for command, end in ((["rz"], wire.far), (["sz", *options, str(source)], wire.near)):
        streams = {"stdin": end, "stdout": end, "stderr": subprocess.DEVNULL}
        wire.enter_context(running([*command, "--binary", "--quiet"], cwd=out, **streams))


def measure(program: str, wire_name: str, seed: int, args: argparse.Namespace) -> dict[str, object]:
    data = random.Random(seed).randbytes(args.bytes)
    turnaround = None if args.turnaround_ms is None else args.turnaround_ms / 1000
    with (
        tempfile.TemporaryDirectory() as scratch,
        Wire(args.baud, *WIRES[wire_name], turnaround, seed) as wire,
    ):
        source, stored = Path(scratch, "data"), Path(scratch, "out", "data")
        source.write_bytes(data)
        stored.parent.mkdir()
        if program == "flyprac":
            start_flyprac(wire, source, stored.parent, args)
        else:
            start_zmodem(wire, source, stored.parent, ZMODEM_OPTIONS[program])

        def size() -> int:
            with suppress(FileNotFoundError):
                return stored.stat().st_size
            return 0

        # rz writes through a buffer, so the file is whole only when it closes it.
        wire.run(lambda: size() == len(data), args.seconds)
        seconds = time.monotonic() - (wire.forward.first_byte_at or 0)
        arrived = stored.read_bytes() if size() else b""
    return {
        "program": program,
        "wire": wire_name,
        "seed": seed,
        "share": round((arrived == data) * len(data) / seconds / wire.speed, 3),
        "seconds": round(seconds, 2),
        "bytes_arrived": len(arrived),
        "feedback": round(wire.backward.carried / len(data), 4),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    programs = ["flyprac", *ZMODEM_OPTIONS]
    parser.add_argument("--programs", nargs="+", choices=programs, default=programs)
    parser.add_argument("--wires", nargs="+", choices=WIRES, default=list(WIRES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--baud", type=int, default=460_800)
    parser.add_argument("--bytes", type=int, default=600_000)
    parser.add_argument("--seconds", type=float, default=50, help="give a run up after this long")
    parser.add_argument("--turnaround-ms", type=float, help="make the wire half duplex")
    parser.add_argument("--send-options", default="", help="more for flyprac send")
    parser.add_argument("--all-options", default="", help="more for both ends of flyprac")
    parser.add_argument("--least", type=float, default=0.75)
    args = parser.parse_args()
    if set(args.programs) & set(ZMODEM_OPTIONS) and not (shutil.which("sz") and shutil.which("rz")):
        sys.exit("ZMODEM needs sz and rz: install lrzsz, or give --programs flyprac")
    missed = False
    for wire in args.wires:
        for program in args.programs:
            for seed in args.seeds:
                result = measure(program, wire, seed, args)
                print(json.dumps(result), flush=True)
                missed |= program == "flyprac" and float(str(result["share"])) < args.least
    sys.exit(missed)


if __name__ == "__main__":
    main()
