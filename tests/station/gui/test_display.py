"""The window starts on an X server, and where it cannot, the user is told why."""

import os
import shutil
import subprocess
import sys

import pytest

from station.gui import display

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="X11 and signals")

MISSING = (
    "Cannot load library /qt/libqxcb.so: (libxcb-icccm.so.4: cannot open shared object file)\\n"
    'qt.qpa.plugin: Could not load the Qt platform plugin "xcb" in "" even though it was found.'
)


@pytest.mark.parametrize(
    ("probe", "cause", "next_step"),
    [
        ("import os; os.kill(os.getpid(), 11)", "Segmentation fault", "pip install"),
        ("import no_such_qt", "No module named 'no_such_qt'", "pip install"),
        (f"raise SystemExit('{MISSING}')", "libxcb-icccm.so.4 is missing", "apt install"),
    ],
)
def test_a_failure_of_qt_gets_its_cause_and_a_next_step(monkeypatch, probe, cause, next_step):
    noise = "import sys; print('XDG_RUNTIME_DIR not set', file=sys.stderr); "
    monkeypatch.setattr(display, "_PROBE", noise + probe)
    first, second = display.display_problem().splitlines()
    assert cause in first and next_step in second


def test_an_unknown_platform_is_named(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "mistyped")
    problem = display.display_problem()
    assert '"mistyped"' in problem and "Unset QT_QPA_PLATFORM" in problem


def test_a_users_script_in_the_current_folder_is_not_taken_for_a_library(tmp_path, monkeypatch):
    (tmp_path / "pyqtgraph.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    assert display.display_problem() is None


@pytest.mark.slow
def test_a_window_is_made_on_an_x_server():
    if not shutil.which("xvfb-run") and not os.environ.get("CI"):
        pytest.skip("Xvfb is not installed")
    script = "from station.gui.display import display_problem; print(display_problem())"
    settings = os.environ | {"QT_QPA_PLATFORM": "xcb"}
    output = subprocess.check_output(["xvfb-run", "-a", sys.executable, "-c", script], env=settings)
    assert output == b"None\n"
