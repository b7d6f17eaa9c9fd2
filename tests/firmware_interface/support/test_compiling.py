import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest

OUTER = """
from firmware_interface.support.compiling import compiled
from loops.inner import scaled

@compiled
def outer(x):
    return scaled(x) + 1
"""
INNER = """
from firmware_interface.support.compiling import inlined
from loops.constants import FACTOR

@inlined
def scaled(x):
    return FACTOR * x
"""
# A second dispatcher of the same function reads the files that the first has left. That shows
# whether they are good, without the cost of another process.
SCRIPT = """
from firmware_interface.support.compiling import compiled
from loops import outer as module

argument = getattr(module, "ARGUMENT", 10)
first, second = module.outer, compiled(module.outer.py_func)
result = first(argument)
assert second(argument) == result
print(result, len(first.stats.cache_hits), len(second.stats.cache_hits))
"""


class Outcome(NamedTuple):
    result: int
    was_cached: bool
    is_cached: bool


def write_package(parent):
    folder = parent / "loops"
    folder.mkdir()
    for name, text in {"outer": OUTER, "inner": INNER, "constants": "FACTOR = 2"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


@pytest.fixture(scope="module")
def compiled_once(tmp_path_factory):
    folder = write_package(tmp_path_factory.mktemp("compiled"))
    assert run(folder) == Outcome(21, was_cached=False, is_cached=True)
    return folder


@pytest.fixture
def cached_loops(compiled_once, tmp_path):
    return shutil.copytree(compiled_once, tmp_path / "loops")


def run(loops, **environment):
    """Call the loop in a new process, and report whether it was cached before and is afterwards."""
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", SCRIPT], cwd=loops.parent, env=inherited | environment
    )
    return Outcome(*map(int, output.split()))


def test_a_cached_loop_does_not_outlive_a_change_two_files_away(cached_loops):
    assert run(cached_loops) == Outcome(21, was_cached=True, is_cached=True)
    (cached_loops / "constants.py").write_text("FACTOR = 3")
    assert run(cached_loops) == Outcome(31, was_cached=False, is_cached=True)


def test_the_cache_of_an_older_version_may_name_a_class_that_is_gone(tmp_path):
    loops = write_package(tmp_path)
    source = (
        "from collections import namedtuple\n"
        "from firmware_interface.support.compiling import compiled\n"
        "Old = namedtuple('Old', 'x')\n"
        "ARGUMENT = Old(10)\n"
        "outer = compiled(lambda pair: pair.x)\n"
    )
    for class_name in "Old", "New":
        (loops / "outer.py").write_text(source.replace("Old", class_name))
        assert run(loops) == Outcome(10, was_cached=False, is_cached=True)


def test_a_loop_runs_where_no_folder_is_writable(tmp_path):
    loops = write_package(tmp_path)
    blocked = loops / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    outcome = run(loops, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert (outcome.result, outcome.was_cached) == (21, False)


def with_a_hole(data):
    """Zero some of the machine code, as a power cut may. The file still unpickles."""
    return data[:200] + bytes(512) + data[712:]


@pytest.mark.parametrize(
    ("ending", "damage"), [("nbi", lambda data: b""), ("nbc", with_a_hole)], ids=["index", "code"]
)
def test_a_damaged_cache_heals_itself(cached_loops, ending, damage):
    (path,) = cached_loops.glob(f"__pycache__/*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert run(cached_loops) == Outcome(21, was_cached=False, is_cached=True)
