import numpy as np
import pytest

from station import Events, load
from tests.captures import VCD
from tests.recordings import record_seconds


@pytest.mark.parametrize("name", ["events.csv", "events.npz"])
def test_a_recording_keeps_its_channels_and_gaps(cli, tmp_path, name):
    events = Events.concatenate(block.events for block in record_seconds(tmp_path / "run.mcap"))
    result = cli("export", tmp_path / "run.mcap", "-o", tmp_path / name)
    assert result.status == 0
    assert "Events are missing" in result.err
    back = load(tmp_path / name).events
    np.testing.assert_allclose(back.times, events.times, rtol=0, atol=1e-15)
    assert np.array_equal(back.channel, events.channel)
    assert np.array_equal(back.polarity, events.polarity)
    assert np.array_equal(back.gap_before, events.gap_before)


def test_one_channel_and_the_reference_of_a_recording(cli, tmp_path):
    run = tmp_path / "run.mcap"
    blocks = record_seconds(run)
    cli("export", run, "--channel", 1, "-o", tmp_path / "one.csv")
    count = sum(np.count_nonzero(block.events.channel) for block in blocks)
    assert [(channel.name, channel.count) for channel in load(tmp_path / "one.csv").channels] == [
        ("0", count)
    ]
    cli("export", run, "--waveform", "-o", tmp_path / "input.npz")
    values = np.concatenate([block.reference.value for block in blocks])
    np.testing.assert_allclose(np.load(tmp_path / "input.npz")["value"], values, rtol=1e-6)


def test_a_cut_recording_is_exported_with_a_warning(cli, tmp_path):
    run = tmp_path / "run.mcap"
    record_seconds(run)
    run.write_bytes(run.read_bytes()[: run.stat().st_size // 2])
    result = cli("export", run, "-o", tmp_path / "events.csv")
    assert result.status == 0
    assert "incomplete" in result.err


def test_a_pins_pulses_by_one_edge(cli, tmp_path):
    (tmp_path / "a.vcd").write_text(VCD)
    cli("export", tmp_path / "a.vcd", "--edge", "Falling", "-o", tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text()
    assert text == "time_s,gap_before\n0.0000000020,0\n0.0000000050,1\n"


@pytest.mark.parametrize(("output", "cause"), [("a.csv", "being read"), ("a.wav", "End it in")])
def test_a_wrong_output_changes_nothing(cli, tmp_path, output, cause):
    (tmp_path / "a.csv").write_text("0.5\n1.5\n")
    result = cli("export", tmp_path / "a.csv", "-o", tmp_path / output)
    assert result.status == 1
    assert cause in result.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["0.5\n1.5\n"]
