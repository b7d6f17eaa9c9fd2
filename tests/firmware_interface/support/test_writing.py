import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import station

WAVE = station.Waveform([0.0, 0.5, 1.0], [0.25, -0.5, 0.75], simulated=True)
EVENTS = replace(station.Events.from_times([0.5, 1.25, 2.0]), simulated=True)

WITHOUT_STATION = """
import sys
sys.modules["station"] = sys.modules["calibration"] = None
from firmware_interface import Events, Waveform
for ending in "csv", "npz", "mat", "wav":
    Waveform([0.0, 0.5, 1.0], [0.25, -0.5, 0.75]).save(f"{sys.argv[1]}/wave.{ending}")
for ending in "csv", "npz", "mat":
    Events.from_times([0.5, 1.25, 2.0]).save(f"{sys.argv[1]}/events.{ending}")
"""


def test_values_are_saved_where_station_cannot_be_imported(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_STATION, tmp_path], check=True)
    waves = [station.load(path).waveform().value.tolist() for path in tmp_path.glob("wave.*")]
    times = [station.load(path).events.times.tolist() for path in tmp_path.glob("events.*")]
    assert waves == [[0.25, -0.5, 0.75]] * 4
    assert times == [[0.5, 1.25, 2.0]] * 3


@pytest.mark.parametrize("ending", ["csv", "npz", "mat", "wav"])
@pytest.mark.parametrize("simulated", [True, False])
def test_every_way_to_write_keeps_the_mark_of_a_simulation(tmp_path, ending, simulated):
    wave, events = WAVE.marked(simulated), replace(EVENTS, simulated=simulated)
    ways = [wave.save, lambda path: station.write_waveform(path, wave)]
    if ending != "wav":
        ways += [
            events.save,
            lambda path: station.write_events(path, events),
            lambda path: station.write_events(path, iter([events[:0], events[:1], events[1:]])),
        ]
    for write in ways:
        write(path := tmp_path / f"out.{ending}")
        assert station.load(path).simulated == simulated


def test_simulated_events_do_not_hide_behind_measured_ones(tmp_path):
    measured = station.Events.from_times(np.array([0.125, 0.25]))
    with pytest.raises(station.InputError, match=r"later block.*simulated"):
        station.write_events(tmp_path / "out.csv", [measured, EVENTS])
    assert not list(tmp_path.iterdir())
