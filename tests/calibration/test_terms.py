"""Circuits that are not the textbook's: their terms are found, kept, and honoured in decoding."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import station
from firmware_interface import IntegrateAndFire
from firmware_interface.model.units import significant
from station import InputError, Profile, Reconstructor, Waveform
from tests.truth import snr_db

INPUT = "input=tones:3.6k:1:8"
BOARDS = {
    "iaf?curve2=0.05&curve3=-0.04": "input curve",
    "bipolar?threshold=6u&offset=1.5&curve3=0.05": "input curve",
    "asdm?curve3=-0.05": "input curve",
    "iaf?latency=3u": "delay",
    "asdm?input_tau=20u": "input pole",
    "iaf?slope1=1u&slope2=0.5u": "comparator slope",
    "iaf?memory=0.05": "memory",
    "iaf?drift=0.2": "drift",
}


def acquired(address, seconds=0.04):
    with station.connect(f"sim://{address}&clock=virtual&tick=10n&{INPUT}") as board:
        return board.acquire(seconds)


def snr_of(result, run):
    inner = result[len(result) // 10 : -len(result) // 10]
    return snr_db(run.reference.at(inner.time), inner.value)


@pytest.mark.parametrize(
    "address",
    [
        *BOARDS,
        "iaf?inverted=1&reset1=1u&reset2=0.5u",
        "iaf?input_centre=0.7&curve2=0.05&slope2=1u",
        "asdm?memory=0.05",
        "asdm?memory=-0.05&inverted=1",
        "iaf?reset4=2u",
        "iaf?slope4=2u",
    ],
)
def test_a_simulated_term_is_honoured_by_records_and_streams(address):
    run = acquired(address)
    assert snr_of(station.reconstruct(run.events, run.profile, quiet=True), run) > 60
    live = Reconstructor(run.profile, short_delay=True, quiet=True)
    assert snr_of(Waveform.concatenate([live.push(run.events), live.flush()]), run) > 60
    plain = replace(run.profile, channels=(run.profile.encoder.textbook(),))
    assert snr_of(station.reconstruct(run.events, plain, quiet=True), run) < 45


@pytest.mark.parametrize(
    "address",
    [
        pytest.param(address, marks=[pytest.mark.slow] if number % 2 else [])
        for number, address in enumerate(BOARDS)
    ],
)
def test_the_term_is_found_with_no_profile(address):
    run = acquired(address)
    result = station.calibrate_from_input(run.events, None, run.reference, bandwidth=4000)
    assert [term.name for term in result.terms] == [BOARDS[address]]
    assert f"lowers the error by {significant(result.terms[0].worth_db)} dB" in " ".join(
        result.notes
    )
    assert result.snr_after > 60 and not result.warnings
    fitted, true = result.profile.encoder.parameters, run.profile.encoder.parameters
    for key in set(true) - set(run.profile.encoder.textbook().parameters):
        assert fitted[key] == pytest.approx(true[key], rel=0.1)
    assert Profile.from_toml(result.profile.to_toml()) == result.profile
    assert result.profile.to_dict()["format"] == 3


def test_every_key_of_a_term_has_a_prior_and_is_searched_for():
    """A key that is added to the circuit, and nowhere else, would silently never be fitted."""
    run = acquired("iaf?drift=0.2", 0.01)
    result = station.calibrate_from_input(run.events, run.profile, run.reference)
    not_searched = {"inverted", "input_centre", "input_tau", "curve_low", "curve_high"}
    not_searched |= {"drift_until", "track_time", "track_threshold", "track_leak"}
    of_terms = {name for name, key in IntegrateAndFire.schema().items() if key.term}
    assert of_terms - set(result.profile.covariances[0].keys) == not_searched


@pytest.mark.parametrize("kind", ["iaf", "asdm", "bipolar"])
def test_a_textbook_board_gets_the_plain_profile(kind):
    run = acquired(f"{kind}?mismatch=0.1&jitter=20n")
    auto, plain = (
        station.calibrate_from_input(run.events, run.profile, run.reference, model=model)
        for model in ("auto", "plain")
    )
    assert not auto.terms and not auto.warnings
    for key, error in auto.profile.uncertainties[0].items():
        values = (result.profile.encoder.parameters[key] for result in (auto, plain))
        assert abs(np.subtract(*values)) < error / 3


def test_a_second_order_loop_is_a_kind_of_its_own():
    keys = {"kind": "asdm2", "threshold": 3.5e-5, "bias": 2.5, "tau": 5e-5, "delay": 5e-7}
    true = Profile.from_dict(keys | {"bandwidth": 4000})
    with station.connect(f"sim://?clock=virtual&tick=10n&{INPUT}", profile=true) as board:
        run = board.acquire(0.04)
    fitted = station.calibrate_from_input(run.events, None, run.reference).profile.encoder
    assert (fitted.kind, fitted.tau) == ("asdm2", pytest.approx(5e-5, rel=0.02))


def test_a_generator_needs_no_profile_and_keeps_within_the_boards_range(tmp_path):
    with station.connect(
        "sim://iaf?clock=virtual&inverted=1&bias=0.6&threshold=20u&curve2=0.1"
    ) as board:
        board.profile = None
        board.board.identity = replace(board.board.identity, profile=None)
        result = station.calibrate_with_generator(board, "sim://", limit=2, seconds=0.03)
    fitted = result.profile.encoder
    assert (fitted.kind, fitted.inverted) == ("iaf", True)
    # About its centre the curve has another gain, by which all the volts are divided.
    assert fitted.curve2 == pytest.approx(0.1 / (1 + 0.2 * fitted.input_centre), rel=0.02)
    assert result.snr_after > 60
    assert result.profile.calibrated_range[1] < 0.6


def test_a_table_needs_no_profile():
    x = np.linspace(-1, 1, 9)
    falling = station.calibrate_from_table(x, (2.5 - x) / 1e-4).profile
    assert (falling.encoder.kind, falling.encoder.inverted) == ("iaf", True)
    assert falling.encoder.bias == pytest.approx(2.5, rel=2e-3) and falling.bandwidth
    assert station.calibrate_from_table(x, (4 - x**2) / 2e-4).profile.encoder.kind == "asdm"


def test_leaving_the_calibrated_range_and_a_term_left_out_are_said():
    run = acquired("iaf?curve2=0.05")
    narrow = replace(run.profile, calibration={"input_range": [-0.3, 0.3]})
    with pytest.warns(station.StationWarning, match="leaves the calibrated range"):
        station.reconstruct(run.events, narrow)
    with pytest.raises(InputError, match="cannot honour"):
        station.calibrate_blind(run.events, run.profile)


def test_a_late_reference_is_allowed_for_and_widens_the_threshold():
    run = acquired("asdm?delay=3u")
    late = Waveform(run.reference.time + 2e-6, run.reference.value)
    result = station.calibrate_from_input(
        run.events, run.profile, late, input_delay=2e-6, input_delay_error=5e-7
    )
    assert result.profile.encoder.threshold == pytest.approx(3e-5, rel=1e-3)
    assert result.profile.uncertainties[0]["threshold"] == pytest.approx(2 * 5e-7, rel=0.1)


def test_a_small_shift_is_kept_as_the_boards_latency():
    run = acquired("iaf?latency=3u")
    plain = replace(run.profile, channels=(run.profile.encoder.textbook(),))
    result = station.calibrate_from_input(run.events, plain, run.reference, find_shift=True)
    assert result.profile.encoder.latency == pytest.approx(3e-6, rel=0.01)
    assert result.snr_after > 60


def test_a_drift_is_followed_logged_and_used(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with station.connect(f"sim://iaf?clock=virtual&drift=0.05&{INPUT}") as board:
        run = board.acquire(0.4, "run.mcap")
    replace(run.profile, channels=(run.profile.encoder.textbook(),)).save("cold.toml")
    words = "calibrate run.mcap --profile cold.toml --follow 40ms -o warm.toml"
    assert cli(*words.split()).status == 0
    time, threshold, leak = np.loadtxt("warm-drift.csv", delimiter=",", skiprows=2).T
    np.testing.assert_allclose(threshold, 6e-5 * (1 + 0.05 * time), rtol=3e-4)
    np.testing.assert_allclose(leak, 1000, rtol=0.05)
    assert snr_of(station.reconstruct(run.events, Profile.load("warm.toml")), run) > 65


@pytest.mark.parametrize("source", ["run.mcap", "events.csv --input input.csv"])
def test_a_record_shorter_than_two_steps_shows_no_drift(cli, tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    with station.connect(f"sim://iaf?clock=virtual&{INPUT}") as board:
        run = board.acquire(0.02, "run.mcap")
    run.profile.save("cold.toml")
    run.events.save("events.csv")
    run.reference.save("input.csv")
    result = cli(*f"calibrate {source} --profile cold.toml --follow 10 -o warm.toml".split())
    assert result.status == 1
    assert "shorter than two steps of 10 s" in result.err
    assert not (tmp_path / "warm.toml").exists()


@pytest.mark.parametrize("noise", [0.0, 3e-3])
def test_the_result_says_when_the_inputs_noise_limits_its_snr(noise):
    run = acquired("iaf?reference=200k", 0.02)
    added = noise * np.random.default_rng(0).standard_normal(len(run.reference))
    known = Waveform(run.reference.time, run.reference.value + added)
    result = station.calibrate_from_input(run.events, run.profile, known, model="plain")
    assert ("noise limits" in " ".join(str(result).split())) == bool(noise)


@pytest.mark.parametrize("volts", [-0.6, 0.7])
@pytest.mark.parametrize(
    "board",
    ["iaf?leak=2k", "iaf?inverted=1", "bipolar?threshold=20u", "asdm?leak=1k", "asdm?inverted=1"],
)
def test_the_rate_at_dc_is_that_of_a_board_with_a_slope_and_a_reset(board, volts):
    terms = "slope1=2u&slope2=1u&reset1=-1u&reset2=0.5u"
    with station.connect(f"sim://{board}&{terms}&clock=virtual&tick=1n&input=dc:{volts}") as source:
        run = source.acquire(0.01)
    (rate,), _ = run.profile.encoder.steady_rates(np.array([volts]))
    # The model does not let an ASDM's raised start leak away: slope2 x² leak T / (2 threshold).
    neglected = 3e-4 if board == "asdm?leak=1k" else 0
    assert rate == pytest.approx(40 / np.ptp(run.events.times[-41:]), rel=2e-4 + neglected)


def test_the_report_has_room_for_every_term(tmp_path, monkeypatch):
    run = acquired("iaf?curve2=0.05&curve4=0.02&slope1=1u&slope2=0.5u&memory=0.05&drift=0.2")
    result = station.calibrate_from_input(run.events, run.profile, run.reference)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    station.write_report(result, tmp_path / "report.png")
    figures[0].draw_without_rendering()
    table = figures[0].axes[0]
    assert len(table.texts) == 4 * len(result.rows) > 4 * 12
    assert min(text.get_window_extent().y0 for text in table.texts) >= table.bbox.y0
