import os
import tempfile
from pathlib import Path

import pytest
from support.blocks import KEY


@pytest.fixture
def tmp_path():
    """In memory where possible: these tests sync thousands of times."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        yield Path(folder)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture(params=[None, KEY], ids=["plain", "keyed"])
def key(request):
    return request.param
