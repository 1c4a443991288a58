"""flyprac as real processes, read through their JSON lines."""

import json
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack

import pytest

LONGEST_LIFE = 120


def _has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


needs_ipv6 = pytest.mark.skipif(not _has_ipv6(), reason="this machine has no IPv6 loopback")


def free_address():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{sock.getsockname()[1]}"


class Process:
    def __init__(self, words, log, **options):
        command = [sys.executable, "-P", "-m", "flyprac_daemons", *map(str, words), "--json"]
        self._log = log
        self.popen = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, **options)
        self.events = []
        self._watchdog = threading.Timer(LONGEST_LIFE, self.popen.kill)
        self._watchdog.start()

    def event(self, name):
        """The next event of this name."""
        for line in self.popen.stdout:
            self.events.append(json.loads(line))
            if self.events[-1]["event"] == name:
                return self.events[-1]
        raise AssertionError(f"no {name!r} event in {self.events}; it said: {self.errors}")

    @property
    def address(self):
        return (self.events[0] if self.events else self.event("listening"))["address"]

    @property
    def errors(self):
        self._log.seek(0)
        return self._log.read().decode()

    def summary(self, status=0):
        summary = self.event("summary")
        assert self.popen.stdout.read() == b""
        assert (self.popen.wait(), summary["ok"]) == (status, status == 0), self.errors
        assert "Traceback" not in self.errors and "internal error" not in self.errors
        return summary

    def stop(self, number=signal.SIGTERM, status=0):
        self.popen.send_signal(number)
        return self.summary(status)

    def kill(self):
        self._watchdog.cancel()
        with self.popen:
            self.popen.kill()


class Processes(ExitStack):
    """Starts processes, and kills what is left of them at the end."""

    def start(self, *words, **options):
        process = Process(words, self.enter_context(tempfile.TemporaryFile("a+b")), **options)  # noqa: SIM115
        self.callback(process.kill)
        return process
