"""kill -9 and a full disk, with real processes on loopback."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support.blocks import bytes_held, make_file
from support.processes import Processes, free_address

SIZE, KILL_AT, MAY_REPEAT = 7_000_000, 5_000_000, 2_000_000
MTU = 1500


@pytest.fixture
def start():
    with Processes() as processes:
        yield processes.start


@pytest.mark.parametrize("victim", ["send", "relay", "receive"])
def test_after_kill_9_a_transfer_goes_on_and_repeats_little(start, source, out, victim):
    path, first_hop, last_hop = make_file(source / "a", SIZE), free_address(), free_address()
    commands = {"receive": ["--listen", last_hop, "--out", out]}
    if victim == "relay":
        commands["relay"] = ["--listen", first_hop, "--to", last_hop]
    commands["send"] = [
        path,
        "--to",
        first_hop if victim == "relay" else last_hop,
        "--rate",
        "40M",
        "--mtu",
        MTU,
    ]
    running = {name: start(name, *words) for name, words in commands.items()}
    while bytes_held(out) < KILL_AT:
        assert running["send"].popen.poll() is None
        time.sleep(0.005)
    running[victim].kill()
    assert not (out / "a").exists()
    # All that is missing may have been in flight. Even so, starting over would exceed the bound.
    missing = SIZE - bytes_held(out)
    needed = missing if victim == "send" else SIZE + missing
    running[victim] = start(victim, *commands[victim])
    assert running["send"].summary()["packets_sent"] * MTU < needed + MAY_REPEAT
    assert (out / "a").read_bytes() == path.read_bytes()
    assert os.listdir(out) == ["a"]


@pytest.fixture
def python_with_small_disk(tmp_path_factory, out):
    """A Python that sees `out` as a file system of 1 MB, in a mount namespace of its own."""
    script = tmp_path_factory.mktemp("bin") / "python"
    mount = f'mount -t tmpfs -o size=1m none "{out}" && exec "{sys.executable}" "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare") or subprocess.run([*command, "-V"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace")
    script.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    script.chmod(0o755)
    return script


def test_a_full_disk_is_told_to_the_sender_and_the_receiver_lives_on(
    start, source, out, python_with_small_disk
):
    receiver = start("receive", "--listen", "127.0.0.1:0", "--out", out, executable=python_with_small_disk)
    large, small = make_file(source / "large", 1_500_000), make_file(source / "small", 600_000)
    # The file is refused for its size. Standard input has none, so it fills the disk first.
    with large.open("rb") as stdin:
        sender = start("send", large, "-", small, "--name", "piped", "--to", receiver.address, stdin=stdin)
    assert sender.summary(status=1)["files"] == 1
    assert "large: the receiver's disk is full" in sender.errors
    assert "piped: the receiver's disk is full" in sender.errors
    disk = Path(f"/proc/{receiver.popen.pid}/root{out}")
    assert os.listdir(disk) == ["small"]
    assert (disk / "small").read_bytes() == small.read_bytes()
    receiver.stop()
