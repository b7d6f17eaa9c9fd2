"""An output that cannot be written is refused before the work."""

import errno
from pathlib import Path

import pytest

COMMANDS = {
    "calibrate": ["sim://iaf?clock=virtual", "--generator", "sim://"],
    "export": ["missing.csv"],
    "interpolate": ["missing.csv", "--bandwidth", "1k"],
    "pulses": ["missing.csv", "--shape", "shape.csv"],
    "reconstruct": ["missing.csv"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_read_only_folder_is_named_first(cli, tmp_path, monkeypatch, name):
    def refuse(*_, **__):  # rights do not hold for root
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "touch", refuse)
    outcome = cli(name, *COMMANDS[name], "-o", tmp_path / "out.csv")
    assert (outcome.status, list(tmp_path.iterdir())) == (1, [])
    assert "Cannot write in the folder" in outcome.err


def test_calibrate_does_not_replace_a_table_with_a_profile(cli, tmp_path):
    (table := tmp_path / "data.csv").write_text("time_s\n0.1\n")
    outcome = cli("calibrate", *COMMANDS["calibrate"], "-o", table)
    assert (outcome.status, table.read_text()) == (1, "time_s\n0.1\n")
    assert "--force" in outcome.err


def test_a_simulation_that_would_fill_the_disk_is_refused(cli, tmp_path):
    outcome = cli("simulate", "--seconds", "1e9h", "-o", tmp_path / "events.csv")
    assert (outcome.status, list(tmp_path.iterdir())) == (1, [])
    assert "3.6e+12 s are about" in outcome.err
