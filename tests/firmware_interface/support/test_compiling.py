import os
import subprocess
import sys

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


@pytest.fixture
def loops(tmp_path):
    folder = tmp_path / "loops"
    folder.mkdir()
    for name, text in {"outer": OUTER, "inner": INNER, "constants": "FACTOR = 2"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(loops, **environment):
    """The loop's result in a new process, and whether it came from the cache."""
    script = "from loops.outer import outer; print(outer(10), len(outer.stats.cache_hits))"
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", script], cwd=loops.parent, env=inherited | environment
    )
    return tuple(map(int, output.split()))


def test_a_cached_loop_does_not_outlive_a_change_two_files_away(loops):
    assert run(loops) == (21, 0)
    assert run(loops) == (21, 1)
    (loops / "constants.py").write_text("FACTOR = 3")
    assert run(loops) == (31, 0)


def test_the_cache_of_an_older_version_may_name_a_class_that_is_gone(loops):
    source = (
        "from collections import namedtuple\n"
        "from firmware_interface.support.compiling import compiled\n"
        "Old = namedtuple('Old', 'x')\n"
        "first = compiled(lambda pair: pair.x)\n"
        "outer = lambda x: first(Old(x))\n"
        "outer.stats = first.stats\n"
    )
    (loops / "outer.py").write_text(source)
    assert [run(loops), run(loops)] == [(10, 0), (10, 1)]
    (loops / "outer.py").write_text(source.replace("Old", "New"))
    assert run(loops) == (10, 0)


def test_a_loop_runs_where_no_folder_is_writable(loops):
    blocked = loops / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    assert run(loops, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (21, 0)


def with_a_hole(data):
    """As after a power cut. It still unpickles, since the machine code is one string of bytes."""
    return data[:200] + bytes(512) + data[712:]


def test_a_damaged_cache_heals_itself(loops):
    run(loops)
    for ending, damage in [("nbi", lambda data: b""), ("nbc", with_a_hole)]:
        (path,) = loops.glob(f"__pycache__/*.{ending}")
        path.write_bytes(damage(path.read_bytes()))
        assert [run(loops), run(loops)] == [(21, 0), (21, 1)]
