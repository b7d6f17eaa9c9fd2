"""What the everyday commands import. Imports are nearly all of a short command's time."""

import re
import subprocess
import sys

import numpy as np
import pytest

from station.benchmarks import commands, records
from station.benchmarks.workload import Workload

# Any one part of SciPy takes longer to import than NumPy does. Numba itself imports its top.
SCIPY = r"scipy\.(?!_|version)\w+"
# Numba imports this when it prepares to compile, which a cached loop does not need.
COMPILER = r"numba\.np\.linalg"
NEVER = r"matplotlib|pandas|h5py|dask|pyvisa|pyqtgraph|PyQt\d|IPython"
# Commands that must avoid the same libraries run in one process, which saves starting several.
UNWANTED = {
    "reconstruct reconstruct-mcap interpolate simulate": [SCIPY, COMPILER, NEVER],
    "script": [SCIPY, COMPILER, NEVER, "typer"],
    "info export": ["scipy", "numba", NEVER],
}


def python_arguments(names, workload):
    """Write the files that these commands read, and return arguments that run them in turn."""
    prepared = [commands.prepared(commands.COMMANDS[name], workload) for name in names]
    if names == ["script"]:
        return prepared[0]
    lines = [words[words.index("station") + 1 :] for words in prepared]
    return ["-c", f"from station.cli.app import main; assert not any(map(main, {lines!r}))"]


@pytest.mark.parametrize("names", UNWANTED)
def test_an_everyday_command_imports_no_heavy_library_that_it_does_not_use(names, tmp_path):
    workload = Workload(records.random_tones(np.random.default_rng(0)), 3000, tmp_path)
    words = [sys.executable, "-X", "importtime", *python_arguments(names.split(), workload)]

    def run():
        return subprocess.run(words, cwd=tmp_path, capture_output=True, check=True).stderr

    if b"Compiling" in (log := run()):
        log = run()
    modules = re.findall(r"\| +([\w.]+)", log.decode(errors="replace"))
    assert "numpy" in modules
    unwanted = re.compile(rf"({'|'.join(UNWANTED[names])})\b")
    assert {match[0] for match in map(unwanted.match, modules) if match} == set()
