"""Real processes, exchanging real datagrams on loopback."""

import hashlib
import os
import random
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
from support.processes import Processes, free_address, needs_ipv6

from flyprac_net.files import create_key


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Processes() as processes:
        yield processes.start


def make_file(name, size):
    content = random.Random(size).randbytes(size)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)
    return content


def send_garbage(address):
    host, _, port = address.rpartition(":")
    rng = random.Random(1)
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        for length in [*range(60), 1472, 16001, 65527]:
            sock.sendto(rng.randbytes(length), (host.strip("[]"), int(port)))
    return 63


def test_the_demo_repairs_on_both_hops_and_leaves_nothing(start, tmp_path):
    content = make_file("sample", 150_000)
    (scratch := tmp_path / "scratch").mkdir()
    environment = {**os.environ, "TMPDIR": str(scratch), "FLYPRAC_SEND_KEY_FILE": "not for the demo"}
    summary = start("demo", "sample", "--seed", 1, env=environment).summary()
    assert (summary["files"], summary["bytes"]) == (1, len(content))
    assert summary["sha256"] == hashlib.sha256(content).hexdigest()
    relay, receiver = summary["nodes"]["relay"], summary["nodes"]["receiver"]
    assert relay["packets_repaired"] > 20 and receiver["packets_repaired"] > 20
    assert summary["packets_if_discarding"] > summary["data_packets_sent"] + relay["data_packets_sent"]
    assert not list(scratch.iterdir())


@needs_ipv6
def test_a_folder_crosses_a_keyed_relay_over_ipv6_beside_garbage(start):
    create_key("full.key")
    create_key("relay.key", relay_key_of="full.key")
    sizes = {"tree/empty": 0, "tree/one": 1, "tree/deep/er/big": 300_000, "tree/new\nline \x1b[0m": 1400}
    contents = {name: make_file(name, size) for name, size in sizes.items()}
    receiver = start("receive", "--listen", "[::1]:0", "--out", "inbox", "--once", "--key-file", "full.key")
    relay = start("relay", "--listen", "[::1]:0", "--to", receiver.address, "--key-file", "relay.key")
    garbage = send_garbage(receiver.address), send_garbage(relay.address)
    sent = start("send", "tree", "--to", relay.address, "--key-file", "full.key").summary()

    assert (sent["files"], sent["bytes"]) == (4, sum(sizes.values()))
    assert {name: Path("inbox", name).read_bytes() for name in sizes} == contents
    for summary, count in zip((receiver.summary(), relay.stop()), garbage, strict=True):
        assert sum(summary["drops"].values()) >= count
    stored = {event["path"]: event["sha256"] for event in receiver.events if event["event"] == "stored"}
    assert stored == {
        str(Path("inbox", name).absolute()): hashlib.sha256(content).hexdigest()
        for name, content in contents.items()
    }


def test_standard_input_waits_for_a_wildcard_receiver_that_starts_late(start):
    content = make_file("input", 70_000)
    with socket.socket(type=socket.SOCK_DGRAM) as placeholder, open("input", "rb") as source:
        placeholder.bind(("127.0.0.7", 0))
        port = placeholder.getsockname()[1]
        sender = start("send", "-", "--name", "piped", "--to", f"127.0.0.7:{port}", stdin=source)
        placeholder.settimeout(30)
        placeholder.recv(1)
    receiver = start("receive", "--listen", f"0.0.0.0:{port}", "--out", "inbox", "--insecure")
    assert sender.summary()["bytes"] == len(content)
    assert Path("inbox/piped").read_bytes() == content
    assert receiver.stop(signal.SIGINT)["files"] == 1


def test_a_transfer_outlives_its_receiver_being_killed(start):
    content = make_file("big", 1_500_000)
    words = ("receive", "--listen", free_address(), "--out", "inbox")
    first = start(*words)
    sender = start("send", "big", "--to", first.address, "--rate", "8M")
    while sum(path.stat().st_size for path in Path("inbox").rglob("*") if path.is_file()) < 300_000:
        assert sender.popen.poll() is None
        time.sleep(0.02)
    first.kill()
    second = start(*words, "--once")
    sender.summary()
    assert second.summary()["files"] == 1
    assert Path("inbox/big").read_bytes() == content


def test_a_sender_that_waits_on_a_silent_pipe_stops_when_told(start):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        silent.settimeout(30)
        to = f"127.0.0.1:{silent.getsockname()[1]}"
        sender = start("send", "-", "--name", "never", "--to", to, stdin=subprocess.PIPE)
        silent.recv(1)
        assert sender.stop(status=1)["error"] == "interrupted"
