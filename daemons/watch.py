"""`send --watch`: sends what appears in a folder, once it has stopped changing."""

import asyncio
import itertools
import logging
import math
import os
import stat
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from flyprac_net.errors import ConfigError, FlypracError

# Under the library's name, which is the one that `Output` shows.
log = logging.getLogger("flyprac_net.watch")

# Polling works on bind mounts and network file systems, where change notifications do not arrive.
POLL_SECONDS = 0.5
SETTLE_SECONDS = 2.0
FIRST_RETRY_SECONDS = 2.0
LAST_RETRY_SECONDS = 60.0
# A large folder is looked at less often, so that looking takes about this share of a core.
SCAN_SHARE = 0.005
MAX_POLL_SECONDS = 30.0

Send = Callable[[list[Path]], Awaitable[bool]]


@dataclass
class _Entry:
    fingerprint: int
    due: float
    """When to send it, unless it changes first; infinity once it is stored."""
    retry_seconds: float = 0.0
    batch: int = 0
    """Entries travel together only if this is equal. It is 0 until a send has failed."""


class Backlog:
    """Decides what to send and when. It does no I/O."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._batches = itertools.count(1)

    def next_batch(self, fingerprints: dict[str, int], now: float) -> list[str]:
        """Take a fresh look at the folder, and return the names to send together, new ones first."""
        known, self._entries = self._entries, {}
        for name, fingerprint in fingerprints.items():
            unchanged = name in known and known[name].fingerprint == fingerprint
            self._entries[name] = known[name] if unchanged else _Entry(fingerprint, now + SETTLE_SECONDS)
        ready = {name: entry for name, entry in self._entries.items() if entry.due <= now}
        if not ready:
            return []
        first = min(ready.values(), key=lambda entry: (entry.batch != 0, entry.due))
        return sorted(name for name, entry in ready.items() if entry.batch == first.batch)

    def record(self, names: list[str], stored: bool, now: float) -> None:
        """A batch that failed is tried again in two halves, so a refused file soon travels alone."""
        halves = next(self._batches), next(self._batches)
        for index, name in enumerate(names):
            entry = self._entries[name]
            if stored:
                entry.due = math.inf
            else:
                entry.retry_seconds = min(2 * entry.retry_seconds or FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS)
                entry.due = now + entry.retry_seconds
                entry.batch = halves[index % 2]


def scan(folder: Path) -> dict[str, int]:
    """A fingerprint of each file and folder in `folder`. Names that start with a dot are left out."""
    names = (name for name in os.listdir(folder) if not name.startswith("."))
    return {name: _fingerprint(os.path.join(folder, name)) for name in names}


def _fingerprint(top: str) -> int:
    total, pending = 0, [top]
    while pending:
        path = pending.pop()
        with suppress(OSError):  # Gone or unreadable: `send` will say so, if it lasts.
            info = os.lstat(path)
            # The change time also shows a rewrite that kept the size and put the old date back.
            total += hash((path, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns))
            if stat.S_ISDIR(info.st_mode):
                pending += (os.path.join(path, name) for name in os.listdir(path))
    return total


def _timed_scan(folder: Path) -> tuple[dict[str, int], float]:
    started = time.thread_time()
    return scan(folder), time.thread_time() - started


async def watch(folder: Path, send: Send) -> None:
    """Run until cancelled. `send` says whether all its paths were stored; if not, they are sent again."""
    folder = Path(folder)
    try:
        os.listdir(folder)
    except OSError as error:
        raise FlypracError(
            f"cannot watch {folder}: {error.strerror}; give --watch a readable folder"
        ) from None
    backlog, readable = Backlog(), True
    while True:
        try:
            fingerprints, cost = await asyncio.to_thread(_timed_scan, folder)
        except OSError as error:
            if readable:
                log.warning("cannot read %s: %s; waiting for it to come back", folder, error.strerror)
            readable = False
            await asyncio.sleep(POLL_SECONDS)
            continue
        readable = True
        if names := backlog.next_batch(fingerprints, time.monotonic()):
            backlog.record(names, await _attempt(send, [folder / name for name in names]), time.monotonic())
        else:
            await asyncio.sleep(min(max(POLL_SECONDS, cost / SCAN_SHARE), MAX_POLL_SECONDS))


async def _attempt(send: Send, paths: list[Path]) -> bool:
    try:
        return await send(paths)
    except ConfigError:
        raise  # Waiting will not mend a setting.
    except (FlypracError, OSError) as error:
        log.warning("%s (will try again)", error)
        return False
