#!/usr/bin/env python3
"""Starts `flyprac send`, `relay` or `receive` in the compose stack, with nothing prepared by the user.

Docker makes a missing ./inbox, ./outbox or ./keys as root. So the sender and the receiver begin as
root, give those folders to whoever owns the project, make the keys, and then become that user.
"""

import fcntl
import os
import random
import signal
import sys
import threading
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

UNPRIVILEGED = 65532
PROJECT_FILE = Path("/project-file")
FOLDERS = {"send": Path("/outbox"), "receive": Path("/inbox")}
KEYS = Path("/keys")
KEY = KEYS / "flyprac.key"
RELAY_KEY = KEYS / "relay/flyprac.key"

SAMPLE = FOLDERS["send"] / "flyprac-sample.bin"
SAMPLE_BYTES = 300_000
SAMPLE_SECONDS = 5.0


def project_owner() -> tuple[int, int]:
    """The user and group to run as. Never the host's root."""
    info = PROJECT_FILE.stat()
    rootless = Path("/proc/self/uid_map").read_text().split()[1] != "0"  # Then root here is the user there.
    return (info.st_uid, info.st_gid) if info.st_uid or rootless else (UNPRIVILEGED, UNPRIVILEGED)


def make_keys(owner: tuple[int, int]) -> None:
    """Whichever end starts first makes the key. The relays' key is derived anew, so it follows a new one."""
    from flyprac_net.files.keyfile import create_key

    lock = os.open(KEYS, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not KEY.exists():
            create_key(KEY)
        os.chown(KEY, *owner, follow_symlinks=False)
        draft = RELAY_KEY.with_suffix(".new")
        draft.unlink(missing_ok=True)
        create_key(draft, relay_key_of=KEY)
        os.chown(draft, UNPRIVILEGED, UNPRIVILEGED, follow_symlinks=False)
        draft.replace(RELAY_KEY)
    finally:
        os.close(lock)


def prepare_end(folder: Path) -> None:
    user, group = owner = project_owner()
    RELAY_KEY.parent.mkdir(exist_ok=True)
    for path in (folder, KEYS, RELAY_KEY.parent):
        if path.stat().st_uid == 0:
            os.chown(path, *owner, follow_symlinks=False)
    make_keys(owner)
    os.setgroups([])
    os.setgid(group)
    os.setuid(user)


def wait_for_relay_key() -> None:
    if not RELAY_KEY.exists():
        print("waiting for the sender or the receiver to make the key", file=sys.stderr, flush=True)
    while not RELAY_KEY.exists():
        time.sleep(0.2)


def sender_is_idle() -> bool:
    with closing(HTTPConnection("127.0.0.1", 9100, timeout=SAMPLE_SECONDS)) as connection:
        connection.request("GET", "/metrics")
        return b"\nflyprac_active_transfers 0.0\n" in connection.getresponse().read()


def offer_samples() -> None:
    """Keep a changing sample in the outbox for as long as it holds nothing else."""
    draft = SAMPLE.with_name(f".{SAMPLE.name}")
    while True:
        with suppress(OSError, HTTPException):  # A read-only or full outbox goes without.
            if SAMPLE.exists() and not sender_is_idle():
                pass  # On a slow link, a sample that changed under its transfer would never arrive.
            elif any(name != SAMPLE.name and not name.startswith(".") for name in os.listdir(SAMPLE.parent)):
                SAMPLE.unlink(missing_ok=True)
            else:
                draft.write_bytes(random.randbytes(SAMPLE_BYTES))
                draft.replace(SAMPLE)
        time.sleep(SAMPLE_SECONDS)


def main() -> None:
    # A container's first process ignores the signals that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from flyprac_daemons import cli
    from flyprac_net.errors import FlypracError

    role = sys.argv[1]
    try:
        if role in FOLDERS:
            prepare_end(FOLDERS[role])
        else:
            wait_for_relay_key()
    except (FlypracError, OSError) as error:
        sys.exit(f"flyprac: {error}")
    if role == "send" and os.environ.get("SAMPLE") != "no":
        threading.Thread(target=offer_samples, daemon=True).start()
    try:
        cli.main()
    finally:
        with suppress(OSError):
            SAMPLE.unlink()


if __name__ == "__main__":
    main()
