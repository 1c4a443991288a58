"""Replays what fuzzing has found, and keeps the targets in step with the code that they test."""

import importlib
from pathlib import Path
from random import Random

import pytest

FUZZ = Path(__file__).parent.parent / "fuzz"


@pytest.fixture
def run_target(monkeypatch):
    monkeypatch.syspath_prepend(FUZZ)

    def run(name, data):
        if extension := {"kernels": "gf._kernels", "sockets": "net._mmsg"}.get(name):
            pytest.importorskip(f"flyprac_net.{extension}")
        importlib.import_module(f"targets.{name}").run(data)

    return run


@pytest.mark.parametrize("path", sorted(FUZZ.glob("found/*")), ids=lambda path: path.name[:40])
def test_an_input_that_once_failed_passes(run_target, path):
    run_target(path.name.partition("-")[0], path.read_bytes())


@pytest.mark.parametrize("name", sorted(path.stem for path in FUZZ.glob("targets/[a-z]*.py")))
def test_a_target_passes_on_random_input(run_target, name):
    for seed in range(8):
        run_target(name, Random(seed).randbytes(300))
