import re
import subprocess
import sys

import pytest
from typer.main import get_command

from station.cli import app

COMMANDS = get_command(app.build()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_with_real_options(cli, name):
    outcome = cli(name, "--help")
    assert outcome.status == 0
    examples = re.findall(rf"^ +station {name}\b.*", outcome.out, re.MULTILINE)
    known = {spelling for parameter in COMMANDS[name].params for spelling in parameter.opts}
    assert examples
    assert set(re.findall(r" (--?[a-z][a-z-]*)", " ".join(examples))) <= known | {"--verbose"}
    assert all(parameter.help for parameter in COMMANDS[name].params)


def test_the_help_loads_no_heavy_library():
    """This is what keeps it quick."""
    script = "import sys; from station.cli.app import main; main(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "numba", "scipy", "matplotlib", "pyqtgraph", "pyvisa"} & set(words)


def test_wrong_usage_has_status_2(cli):
    outcome = cli("reconstruct", "x.csv", "-o", "y.csv", "--rate", "fast")
    assert outcome.status == 2
    assert "'fast' is not a number" in outcome.err


def test_a_traceback_comes_only_with_verbose():
    words = [sys.executable, "-m", "station", "info", "missing.mcap"]
    plain, verbose = (
        subprocess.run(words + more, capture_output=True, text=True) for more in ([], ["--verbose"])
    )
    assert (plain.returncode, verbose.returncode) == (1, 1)
    assert len(plain.stderr.splitlines()) == 1
    assert "Traceback" in verbose.stderr
