from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

import station
from station import CalibrationStore, InputError, Profile, StationWarning

FIRST = Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 2, "bandwidth": 4000})
SECOND = Profile.from_dict({"kind": "iaf", "threshold": 1.1e-4, "bias": 2, "bandwidth": 4000})


def dated(profile, **ago):
    date = (datetime.now(UTC) - timedelta(**ago)).isoformat(timespec="seconds")
    return replace(profile, calibration={"date": date, "method": "input"})


def test_each_board_has_its_own_history_and_one_in_use():
    store, old, new = CalibrationStore(), dated(FIRST, days=3, hours=2), dated(SECOND, hours=1)
    for profile in (old, new, new):
        store.keep("uno #7", profile)
    store.keep("uno #8", FIRST, use=False)
    again = CalibrationStore()
    assert again.boards() == ["uno #7", "uno #8"] and again.profile("uno #7") == new
    history = again.history("uno #7")
    assert list(map(str, history)) == ["calibrated 1 hour ago", "calibrated 3 days ago"]
    again.restore("uno #7", history[1])
    assert store.profile("uno #7") == old == Profile.load(history[1].path)
    with pytest.raises(InputError, match="No calibration is in use for uno #8"):
        store.profile("uno #8")


@pytest.mark.parametrize("name", ["../../up", "C:\\con", "Ωμέγα #1", "", "x" * 5000])
def test_any_name_stays_inside_the_folder_and_apart_from_its_like(tmp_path, name):
    store = CalibrationStore(tmp_path / "kept")
    assert store.keep(name, FIRST).path.parent.parent == tmp_path / "kept"
    store.keep(f"{name}?", SECOND)
    assert store.profile(name) == FIRST and name in store.boards()


def test_a_damaged_file_is_a_warning_and_the_rest_is_read():
    store = CalibrationStore()
    store.keep("uno", FIRST).path.write_bytes(b"\0\xff=")
    with pytest.warns(StationWarning, match="left out"):
        store.keep("uno", SECOND)
        assert store.profile("uno") == SECOND


@pytest.mark.parametrize("index", [b"", b"[1", b"\0" * 40, b"{}", b'{"board": 7}', None])
@pytest.mark.parametrize("named", [True, False])
def test_a_damaged_index_hides_nothing_and_a_restore_mends_it(cli, index, named):
    profile = replace(FIRST, calibration={"method": "input", "board": "Uno #7"}) if named else FIRST
    store = CalibrationStore()
    path = store.keep("Uno #7", profile).path.with_name("board.json")
    path.unlink()
    if index is not None:
        path.write_bytes(index)
    listed = cli("calibrations")
    assert ("Uno #7" if named else "uno-7") in listed.out and "just now" in listed.out
    assert "board.json is damaged" in listed.err and "in use" not in listed.out
    assert cli("calibrations", "uno", "--restore", 1).status == 0
    assert store.profile("Uno #7") == profile and not cli("calibrations").err


def test_commands_use_the_store_only_when_asked(cli, tmp_path):
    board, out = "sim://iaf?clock=virtual&mismatch=0.1", tmp_path / "board.toml"
    plain, kept = tmp_path / "plain.mcap", tmp_path / "kept.mcap"
    assert "No calibration" in cli("acquire", board, "--kept", "-o", kept, "--seconds", 0.02).err
    cli("acquire", board, "-o", plain, "--seconds", 0.02)
    assert cli("calibrate", plain, "-o", out, "--model", "plain").status == 0
    assert "Nothing is kept" in cli("calibrations").out
    assert cli("calibrate", plain, "-o", out, "--model", "plain", "--keep").status == 0
    assert cli("acquire", board, "--kept", "-o", kept, "--seconds", 0.02).status == 0
    assert station.Recording(kept).profile == Profile.load(out) != station.Recording(plain).profile

    CalibrationStore().keep(station.Recording(plain), dated(FIRST, days=2), use=False)
    first, second = cli("calibrations").out.splitlines()[1:]
    assert first.endswith("in use") and second.endswith("2 days ago")
    change = 100 * (Profile.load(out).encoder.threshold / 1e-4 - 1)
    assert f"{change:+.3g} %" in cli("calibrations", "iaf", "--compare", 2).out
    assert cli("calibrations", "iaf", "--restore", 2, "-o", out).status == 0
    assert Profile.load(out).encoder == FIRST.encoder
    assert "Pick 1 to 2" in cli("calibrations", "iaf", "--restore", 3).err
    assert "Nothing is kept for 'uno'" in cli("calibrations", "uno").err
