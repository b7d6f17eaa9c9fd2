import os
import re
import subprocess
import sys

import pytest
from typer.main import get_command

from station.cli import dispatch

COMMANDS = get_command(dispatch.build()).commands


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
    """Imports would be nearly all of its time."""
    script = "import sys; from station.cli.app import main; main(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "numba", "scipy", "matplotlib", "pyqtgraph", "pyvisa"} & set(words)


def test_wrong_usage_has_status_2(cli):
    outcome = cli("reconstruct", "x.csv", "-o", "y.csv", "--rate", "fast")
    assert outcome.status == 2
    assert "'fast' is not a number" in outcome.err


def test_a_traceback_comes_only_with_verbose(cli):
    plain = cli("info", "missing.mcap")
    assert (plain.status, len(plain.err.splitlines())) == (1, 1)
    # In a process of its own, since --verbose sets up logging for the whole process.
    words = [sys.executable, "-m", "station", "info", "missing.mcap", "--verbose"]
    verbose = subprocess.run(words, capture_output=True, text=True)
    assert verbose.returncode == 1
    assert "Traceback" in verbose.stderr


def test_wildcards_are_expanded_where_the_shell_leaves_them(cli, tmp_path):
    (folder := tmp_path / "day [1]").mkdir()
    for name in ("a", "b"):
        (folder / f"{name}.csv").write_text("time_s\n0.1\n0.2\n0.3\n")
    assert cli("info", folder / "a*.csv").out == cli("info", folder / "a.csv").out != ""
    assert "2 files match" in cli("info", folder / "?.csv").err
    assert "No file matches" in cli("reconstruct", folder / "*.mcap", "-o", tmp_path).err


@pytest.mark.parametrize(("page", "spelt"), [("cp1252", "5 µV ohm sigma"), ("cp936", "5 uV Ω σ")])
def test_what_a_code_page_lacks_is_spelt_out(page, spelt):
    script = (
        "from station.cli.app import main; "
        f"assert not any(main([name, '--help']) for name in {list(COMMANDS)}); "
        "print('5 \\xb5V \\u03a9 \\u03c3')"
    )
    environment = os.environ | {"PYTHONIOENCODING": page}
    out = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert out.decode(page).splitlines()[-1] == spelt


@pytest.mark.skipif(os.name == "nt", reason="there SIGINT cannot be sent to one process")
@pytest.mark.parametrize("module", ["typer", "station.cli.commands.info", "numpy.linalg"])
def test_ctrl_c_during_an_import_prints_no_traceback(module):
    script = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Finder())
sys.argv[1:] = ["info", "run.mcap"]
runpy.run_module("station", run_name="__main__")
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr.strip()) in [(130, "Interrupted."), (130, "")]


def test_the_end_of_a_file_does_not_pass_for_a_ctrl_c(cli, monkeypatch):
    def run_out(*_, **__):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("station.files.load", run_out)
    outcome = cli("info", "any.csv")
    assert outcome.status == 1 and "EOFError: Ran out of input" in outcome.err
