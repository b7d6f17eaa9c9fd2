"""Plans and datasheets with the simulated oscilloscope as the board."""

import json

import pytest

import station
from firmware_interface import InputError
from firmware_interface.instruments.instrument import Instrument
from tests.plans import sweep_coarsely
from tests.served_bench import served_with_short_records

pytestmark = pytest.mark.usefixtures("no_report")


def plan_for(bench, folder, **sweep):
    bench.bench.true.save(folder / "true.toml")
    keys = {"board": bench.scope, "generator": bench.generator, "profile": folder / "true.toml"}
    return keys | {"settle": 0, **sweep}


@pytest.mark.parametrize("kind", ["asdm", "delta"])
def test_a_point_is_one_record_and_the_samples_spacing_is_not_blamed_on_the_chip(tmp_path, kind):
    with served_with_short_records(f"sim://{kind}") as bench:
        plan = plan_for(bench, tmp_path, amplitude=0.5, frequency=730, limits={"lost": {"max": 0}})
        (row,) = station.run_plan(plan, tmp_path / "run").rows
    events = station.load(tmp_path / "run" / row.recording).events
    assert (row.gaps, row.verdict) == (0, "pass") and "Only" not in row.note
    assert row.event_rate_hz == pytest.approx(len(events) / 0.02)
    assert (row.gain_db, row.reference_gain_db) == pytest.approx((0, 0), abs=0.05)
    assert "timer" in row.causes("snr_db")
    assert row.timer_noise_v == pytest.approx(row.noise_v, rel=0.4)


def test_a_tone_too_slow_for_a_record_is_refused_until_the_time_base_is_longer(tmp_path):
    with served_with_short_records("sim://asdm") as bench, station.connect(bench.scope) as board:
        plan = plan_for(bench, tmp_path, amplitude=0.5, frequency=[730, 100])
        with pytest.raises(InputError, match=r"Point 2.* needs 36 ms.* lasts 20 ms. Lengthen"):
            station.run_plan(plan, tmp_path / "run", connection=board)
        assert not list((tmp_path / "run").rglob("*.mcap"))
        panel = Instrument(bench.resource)
        panel.query("TIM:SCAL 4e-3;SYST:ERR?")
        panel.close()
        rows = station.run_plan(plan, tmp_path / "run", connection=board).rows
    assert [row.gain_db for row in rows] == pytest.approx([0, 0], abs=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_datasheet_gives_bounds_where_the_oscilloscope_is_the_limit(tmp_path, monkeypatch):
    sweep_coarsely(monkeypatch)
    with served_with_short_records("sim://asdm?mismatch=0.2", "TIM:SCAL 3e-3") as bench:
        options = {"limit": 0.5, "profile": bench.bench.nominal, "settle": 0}
        sheet = station.make_datasheet(bench.scope, bench.generator, tmp_path, **options)
    qualifications = json.loads((tmp_path / "figures.json").read_text())["qualifications"]["raw"]
    for key, bound in (("peak_sinad_db", "≥"), ("noise_v", "≤"), ("jitter_s", "≤")):
        assert (
            qualifications[key]["bound"] == bound and "timer" in qualifications[key]["limited_by"]
        )
    assert sheet.raw["event_rate_hz"] == pytest.approx(bench.bench.true.encoder.idle_rate, rel=0.01)
    assert "an oscilloscope as the timer" in sheet.page.read_text(encoding="utf-8")
