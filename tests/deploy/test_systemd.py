import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

from flyprac_daemons.cli import flyprac

UNITS = Path(__file__).parents[2] / "deploy/systemd"


@pytest.mark.parametrize("role", ["receive", "relay"])
def test_systemd_has_no_complaint_about_a_unit(tool, tmp_path, role):
    unit = tmp_path / f"flyprac-{role}.service"
    # systemd also checks that the program exists.
    unit.write_text((UNITS / unit.name).read_text().replace("/opt/flyprac/bin/flyprac", sys.executable))
    done = subprocess.run(
        [tool("systemd-analyze"), "verify", unit], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr
    assert unit.name not in done.stderr  # An unknown key is only a warning.


@pytest.mark.parametrize("role", ["receive", "relay"])
def test_a_unit_sets_only_options_that_its_command_has(role):
    command = flyprac.get_command(click.Context(flyprac), role)
    variables = set(re.findall(r"^Environment=(\w+)=", (UNITS / f"flyprac-{role}.service").read_text(), re.M))
    assert variables
    assert variables <= {option.envvar for option in command.params}
