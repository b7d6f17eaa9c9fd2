import importlib
import itertools
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The matrices are small, and the tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


def _qt_loads():
    try:
        importlib.import_module("pyqtgraph.Qt")
    except ImportError:
        return False
    return True


pytest_plugins = ["pytestqt.plugin"] if _qt_loads() else []

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
_homes = itertools.count()


@pytest.fixture(autouse=True)
def station_home(tmp_path_factory, monkeypatch):
    """No test reads or writes the state of the user who runs it."""
    home = tmp_path_factory.getbasetemp() / f"home-{next(_homes)}"
    monkeypatch.setenv("STATION_HOME", str(home))
    return home


@pytest.fixture(scope="session")
def shared_data():
    """The folder of data that this project's code did not make."""
    folder = os.environ.get("STATION_TEST_DATA")
    if not folder:
        pytest.skip("STATION_TEST_DATA is not set")
    return Path(folder)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run a command in this process: ``cli("info", path).out``."""
    from station.cli.app import main

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Leave out a datasheet's drawing, which takes as long as all the rest."""
    monkeypatch.setattr("station.plans.report.write_report", lambda *_: None)
    monkeypatch.setattr("station.calibrate.report.write_report", lambda *_: None)
    monkeypatch.setattr(
        "station.datasheet.outputs.OutputFolder.write_plots",
        lambda _, plots, *__: {plot.name: b"" for plot in plots},
    )
