"""Other people's files, against readings that other parsers made."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal

import station
from station import InputError, StationWarning
from station.files import load, load_points

OPTIONS = {
    "silicon_iaf_vmem_base.csv": {"sample_rate": 4000},
    "no_samplerate.sr": {"sample_rate": 1},
    "grasshopper_spike_times_us.txt": {"unit": "us"},
}


@pytest.fixture
def of_kind(shared_data):
    def files(kind):
        """Return (capture, what is expected of it) for each real file of this kind."""
        listed = json.loads((shared_data / "EXPECTED.json").read_text())
        paths = {
            shared_data / name: facts for name, facts in listed.items() if facts["kind"] == kind
        }
        assert paths
        return [(load(path, **OPTIONS.get(path.name, {})), facts) for path, facts in paths.items()]

    return files


def test_logic_captures(of_kind):
    for capture, expected in of_kind("digital"):
        channels = {
            channel.name: channel for channel in capture.channels if channel.kind == "events"
        }
        assert set(channels) == set(expected["channels"]), capture
        for name, facts in expected["channels"].items():
            assert channels[name].count == facts["edges"], (capture, name)
            if facts["edges"]:
                ends = [
                    facts.get(f"{end}_edge_s") or facts[f"{end}_edge_sample"]
                    for end in ("first", "last")
                ]
                assert_allclose([channels[name].first_s, channels[name].last_s], ends, rtol=1e-12)
                polarity = capture.events_for(channel=name).polarity
                assert np.count_nonzero(polarity > 0) == facts["rising"]
                assert polarity[0] == (-1 if facts["initial"] else 1)
        for name, facts in expected.get("analog", {}).items():
            value = capture.waveform(name).value
            assert (len(value), value.min(), value.max()) == (
                facts["samples"],
                facts["min"],
                facts["max"],
            )


def test_oscilloscope_captures(of_kind):
    for capture, expected in of_kind("analog"):
        for channel, (name, facts) in zip(
            capture.channels, expected["channels"].items(), strict=True
        ):
            assert channel.name == name or "resets" in expected  # those files name nothing
            trace = capture.waveform(channel.name)
            value = trace.value * (1000 if name.endswith("mV") else 1)
            assert len(trace) == channel.count == facts["finite"]
            assert_allclose(
                [value[0], value.min(), value.max()], [facts["first"], facts["min"], facts["max"]]
            )
            last = expected["t_last_s"] - (expected["samples"] - len(trace)) * expected["dt_mean_s"]
            assert_allclose(trace.time[[0, -1]], [expected["t_first_s"], last], rtol=1e-9)
        if "resets" in expected:
            # The reading on file misses one reset of the base record, which takes two samples:
            # between its first and last reset there are 13 even periods, and it counts 12.
            missed = capture.path.name == "silicon_iaf_vmem_base.csv"
            periods = np.diff(capture.events.times)
            assert len(capture.events) == expected["resets"] + missed
            assert np.ptp(periods) < 0.1 * periods.mean()
            span = expected["mean_period_s"] * (expected["resets"] - 1)
            assert periods.sum() == pytest.approx(span, abs=expected["dt_mean_s"])


def test_lists_of_times(of_kind):
    for capture, expected in of_kind("events"):
        events = capture.events
        assert len(events) == expected["events"]
        assert_allclose(events.times[[0, -1]], [expected["t_first_s"], expected["t_last_s"]], 1e-15)
        if "first_exact" in expected:
            exact = [int(expected[end].replace(".", "")) for end in ("first_exact", "last_exact")]
            assert events.ticks[[0, -1]].tolist() == exact


def test_arrays_and_sound(shared_data):
    path = shared_data / "captures/matlab/08_spikes-1.mat"
    for name in ("SpikesLow", "SpikesHigh"):
        assert_allclose(load(path, channel=name).events.times, io.loadmat(path)[name][0], 1e-15)

    path = shared_data / "captures/neuron/abf_fast_spiking_steps.npz"
    capture, arrays = load(path), np.load(path)
    assert sum(channel.count for channel in capture.channels if channel.kind == "events") == 948
    spikes = arrays["spike_times_s"][arrays["spike_sweep"] == 16]
    assert_allclose(capture.events_for(channel="spike_times_s[16]").times, spikes, 1e-15)
    crossings = load(path, channel="voltage_V[16]", level=0, edge="rising").events
    assert_allclose(crossings.times, spikes, atol=1e-4)

    path = shared_data / "signals/ecg_ptb_12lead_10s.npz"
    lead = load(path).waveform("ii")
    assert_allclose(lead.value, np.load(path)["ecg_mV"][:, 1] / 1000)
    assert lead.time[-1] == 9.999

    path = shared_data / "signals/speech_arctic_a0007.wav"
    assert np.array_equal(load(path).waveform().value, io.wavfile.read(path)[1] / 32768)

    with pytest.raises(InputError, match="holds no events"):
        load(path).events_for()

    with pytest.warns(StationWarning, match="the first is read"):
        points = load_points(shared_data / "signals/radial_velocity_hd164922.txt")
    assert (len(points), points.time[0]) == (401, 2450275.9700771)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("saleae1_csv/analyzer_export_not_edges.csv", "protocol"),
        ("sigrok_sr/no_samplerate.sr", "--sample-rate"),
        ("hw_encoder/silicon_iaf_vmem_base.csv", "--sample-rate"),
        ("neuron/grasshopper_spike_times_us.txt", "--unit"),
        ("matlab/10_spikes-1.mat", "matrix of 0 and 1"),
    ],
)
def test_what_does_not_say_enough_is_refused(shared_data, name, cause):
    with pytest.raises(InputError, match=cause):
        load(shared_data / "captures" / name)


def test_a_real_pwm_pin_becomes_its_sound(shared_data, saved, cli, tmp_path):
    source = shared_data / "captures/sigrok_sr/pwm_audio_8s.sr"
    profile, output = (
        saved('kind = "pwm"\nlow = -1\nhigh = 1\nbandwidth = 8000\n'),
        tmp_path / "sound.wav",
    )
    result = cli("reconstruct", source, "--profile", profile, "--channel", 4, "-o", output)
    assert result.status == 0, result.err
    sound = station.load(output).waveform()

    # The pin's exact mean over each 1/16 of an output step, and then an ordinary filter.
    edges = load(source, channel=4).events
    area = np.concatenate(([0], np.cumsum(np.diff(edges.times) * edges.polarity[:-1])))
    step = (sound.time[1] - sound.time[0]) / 16
    bounds = sound.time[0] + (np.arange(16 * len(sound) + 1) - 0.5) * step
    pin = np.diff(np.interp(bounds, edges.times, area)) / step
    lowpass = signal.firwin(8001, 8000, window=("kaiser", 9), fs=1 / step)
    truth = signal.oaconvolve(pin, lowpass, "same")[::16][1000:-1000]
    error = sound.value[1000:-1000] - truth
    assert 10 * np.log10(np.var(truth) / np.mean(error**2)) > 42
