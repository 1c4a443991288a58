import os
import shutil

import pytest


@pytest.fixture(scope="session")
def tool():
    """Finds a system program. A developer may lack it; CI may not."""

    def find(name):
        if not shutil.which(name) and not os.environ.get("CI"):
            pytest.skip(f"{name} is not installed")
        return name

    return find
