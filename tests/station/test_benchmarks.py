"""The benchmarks measure the right thing. These tests check their inputs, and not their times."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firmware_interface.support.errors import collected_warnings
from station import benchmarks
from station.benchmarks import baseline, records
from station.benchmarks.figure import Figure
from station.benchmarks.interfaces import FEATURES
from station.benchmarks.rows import ROWS
from station.benchmarks.workload import Workload


@pytest.mark.parametrize("kind", records.KINDS)
def test_the_baseline_decodes_the_benchmarks_events(kind):
    record = records.draw_record(
        np.random.default_rng(0), 3000, kind, swing=0.5, tick=records.EXACT_TICK
    )
    events = record.events
    assert len(events) / events.times[-1] / records.NYQUIST_RATE == pytest.approx(3, rel=0.02)
    assert record.snr_db(baseline.reconstruct(events, record.profile)) > 120


@pytest.mark.parametrize("name", ROWS)
def test_each_rows_events_encode_its_truth(name):
    row = ROWS[name]
    record = row.draw(np.random.default_rng(1), 32_000 if name == "64-channels" else 4000)
    assert record.snr_db(row.decode(record.events, record.profile)) > 15


def test_a_seed_repeats_a_row_and_each_run_draws_another(cli, monkeypatch):
    monkeypatch.setitem(ROWS, "iaf", replace(ROWS["iaf"], events=2000, draws=1))

    def run(*options):
        report = json.loads(cli("bench", "reconstruction", "--row", "iaf", "--json", *options).out)
        figures = {figure["name"]: figure["value"] for figure in report["reconstruction"]}
        return report["seed"], figures["iaf, SNR"]

    seed, snr = run()
    assert run("--seed", str(seed)) == (seed, snr)
    assert run("--seed", str(seed + 1))[1] != snr
    assert "Did you mean 'jitter'" in cli("bench", "reconstruction", "--row", "jiter").err


def test_figures_are_printed_for_people_and_for_scripts(cli, monkeypatch):
    figures = [Figure("Speed", 1.25e6, "events/s"), Figure("SNR", float("inf"), "dB")]
    monkeypatch.setattr(benchmarks, "measure", lambda *_: figures)
    assert "Speed  1.25 M events/s" in cli("bench", "wire").out
    report = json.loads(cli("bench", "wire", "--json").out)
    assert [figure["value"] for figure in report["wire"]] == [1.25e6, None]


def test_an_unknown_subject_is_refused_before_any_is_measured(cli):
    outcome = cli("bench", "memory", "wires")
    assert (outcome.status, outcome.out) == (1, "")
    assert "Did you mean 'wire'" in outcome.err


def test_the_integrals_that_are_timed_are_those_of_the_tones(tmp_path):
    workload = Workload(records.random_tones(np.random.default_rng(0)), 1000, tmp_path)
    record = records.DrawnRecord(workload.events, workload.profile, workload.tones)
    for name in "samples", "samples-kernel", "interpolate":
        assert record.snr_db(FEATURES[name].prepare(workload)()) > 100


@pytest.mark.slow
def test_each_interface_can_be_timed(tmp_path):
    workload = Workload(records.random_tones(np.random.default_rng(0)), 3000, tmp_path)
    with collected_warnings():
        results = {name: feature.prepare(workload)() for name, feature in FEATURES.items()}
    for name in "load-csv", "load-npz", "load-mcap":
        assert results[name].times == pytest.approx(workload.events.times, rel=1e-9)
    assert results["load-rounded-csv"].time == pytest.approx(workload.even.time, abs=1e-5)
    assert len(results["encode-samples"]) == pytest.approx(workload.count, abs=2)
