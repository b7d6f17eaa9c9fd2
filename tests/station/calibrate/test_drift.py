from dataclasses import replace

import pytest

import station


@pytest.mark.parametrize("kind", ["iaf", "asdm", "bipolar"])
def test_a_drift_within_a_step_does_not_pass_for_a_leak(kind):
    with station.connect(f"sim://{kind}?clock=virtual&drift=0.1&leak=1000") as board:
        run = board.acquire(0.2)
    drift = station.track_drift(run.events, run.profile, run.reference, seconds=0.1)
    true = run.profile.encoder.threshold * (1 + 0.1 * drift.time)
    assert drift.threshold == pytest.approx(true, rel=2e-4)
    assert drift.leak == pytest.approx([1000, 1000], rel=0.005)


def test_the_log_of_a_simulated_run_reads_back_as_simulated(tmp_path):
    with station.connect("sim://iaf?clock=virtual") as board:
        run = board.acquire(0.04)
    profile = replace(run.profile, calibration={"simulated": True})
    station.track_drift(run.events, profile, run.reference, seconds=0.02).save(tmp_path / "a.csv")
    assert station.load(tmp_path / "a.csv").simulated
