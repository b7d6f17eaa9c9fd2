"""The scripts of docs/examples, run as they stand."""

import runpy
from pathlib import Path

import pytest
from pytest import approx

import station
from station.metrics import snr_db

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_acquire_and_reconstruct(run):
    names = run("acquire_and_reconstruct")
    middle, recorded = names["middle"], station.load("run.mcap")
    assert len(recorded.events) == len(names["run"].events) > 8000
    assert snr_db(recorded.reference.at(middle.time), middle.value) > 70


def test_calibrate(run):
    true = run("calibrate")["board"].board.bench.true.encoder
    found = station.Profile.load("board.toml").encoder
    assert (found.threshold, found.bias) == approx((true.threshold, true.bias), rel=1e-4)
    assert Path("calibration.png").stat().st_size > 10_000


def test_sweep(run):
    results = run("sweep")["results"]
    assert results.passed and results["sinad_db"][-1] - results["sinad_db"][0] == approx(40, abs=2)
    assert (results.folder / "report.png").stat().st_size > 10_000
