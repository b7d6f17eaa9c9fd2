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
UNWANTED = {
    "reconstruct": [SCIPY, COMPILER, NEVER],
    "reconstruct-mcap": [SCIPY, COMPILER, NEVER],
    "script": [SCIPY, COMPILER, NEVER, "typer"],
    "interpolate": [SCIPY, COMPILER, NEVER],
    "simulate": [SCIPY, COMPILER, NEVER],
    "info": ["scipy", "numba", NEVER],
    "export": ["scipy", "numba", NEVER],
}


@pytest.mark.parametrize("name", UNWANTED)
def test_an_everyday_command_imports_no_heavy_library_that_it_does_not_use(name, tmp_path):
    load = Workload(records.random_tones(np.random.default_rng(0)), 3000, tmp_path)
    words = [sys.executable, "-X", "importtime", *commands.prepared(commands.COMMANDS[name], load)]

    def run():
        return subprocess.run(words, cwd=tmp_path, capture_output=True, check=True).stderr

    if b"Compiling" in (log := run()):
        log = run()
    modules = re.findall(r"\| +([\w.]+)", log.decode(errors="replace"))
    assert "numpy" in modules
    unwanted = re.compile(rf"({'|'.join(UNWANTED[name])})\b")
    assert {found[0] for found in map(unwanted.match, modules) if found} == set()
