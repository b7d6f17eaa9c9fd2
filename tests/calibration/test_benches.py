"""Ordinary benches: one supply, a poor stimulus, a faulty reference, a counter that truncates."""

from dataclasses import replace

import numpy as np
import pytest

import calibration
import station
from station import Events, Profile, StationWarning
from tests import benches
from tests.benches import calibrated, decoded, fire, recorded, snr_db, tanh, tones, worst_in_sigmas

pytestmark = pytest.mark.filterwarnings("error::station.StationWarning")

KNOWN, OTHER = tones(1), tones(2, count=7, peak=0.24)


def terms_of(result):
    return sorted(term.name for term in result.terms)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_a_common_mode_and_other_units_change_no_snr(seed):
    rng = np.random.default_rng(seed)
    known, other = tones(seed + 10), tones(seed + 20, peak=0.24)
    volt, second = 10.0 ** rng.uniform(-9, 3), 10.0 ** rng.integers(-3, 4)
    common_mode, later = 60 * (-1, 1, 0.03)[seed], int(rng.integers(10**9))
    records = [fire(x, tanh, noise=1e-4) for x in (known, other)]

    def figures(volt, second, common_mode, later):
        first, then = (Events.from_ticks(e.ticks + later, e.tick * second) for e in records)
        time, volts = recorded(known)
        reference = (time + later * 1e-8) * second, (volts + common_mode) * volt
        result = calibrated(first, reference, bandwidth=4000 / second)
        signal = station.reconstruct(then, result.profile, quiet=True)[100:-100]
        x = other(signal.time / second - later * 1e-8)
        errors = signal.value / volt - common_mode - x, signal.sigma / volt
        assert signal.valid.all()
        return [result.snr_after, *(10 * np.log10(x.var() / np.mean(e**2)) for e in errors)]

    plain = figures(1.0, 1.0, 0.0, 0)
    assert plain[1] > 65
    for other_units in figures(volt, second, common_mode, 0), figures(1.0, 1.0, 0.0, later):
        assert other_units[:2] == pytest.approx(plain[:2], abs=0.5)
        assert other_units[2] == pytest.approx(plain[2], abs=1)  # sigma comes from random draws


def test_the_terms_are_expanded_about_the_middle_of_the_range():
    time, volts = recorded(KNOWN)
    events = fire(KNOWN, lambda x: x + 0.3 * x**2)
    result = calibrated(events, (time, volts + 1.65))
    encoder = result.profile.encoder
    assert terms_of(result) == ["input curve"]
    assert encoder.input_centre == pytest.approx(1.65 + (volts.min() + volts.max()) / 2, abs=0.01)
    assert (encoder.curve2, encoder.curve3) == (pytest.approx(0.3, rel=0.02), 0)
    assert encoder.refractory < 3 * result.profile.uncertainties[0]["refractory"] < 1e-7


def test_a_counter_that_truncates_invents_no_leak():
    for model in ("auto", "plain"):
        result = calibrated(fire(KNOWN, tick=1e-7, count=np.floor), recorded(KNOWN), model=model)
        assert result.profile.encoder.leak < 2.5 * result.profile.uncertainties[0]["leak"]


def test_thermal_noise_is_noise_and_a_missing_term_is_not():
    assert "That is noise" in calibrated(fire(KNOWN, noise=1e-4), recorded(KNOWN)).notes[0]

    def crossover(x):
        return x - 0.004 * np.tanh(x / 0.02)

    with pytest.warns(StationWarning, match="model lacks"):
        profile = calibrated(fire(KNOWN, crossover), recorded(KNOWN)).profile
    signal = decoded(fire(OTHER, crossover), profile)
    assert signal.valid.mean() > 0.9 and 0.5 < worst_in_sigmas(OTHER, signal) < 5


def test_hum_on_the_board_is_named_and_stays_in_the_error_bars():
    def with_hum(x):
        return lambda time: x(time) + 1e-3 * np.sin(2 * np.pi * 60 * time)

    with pytest.warns(StationWarning, match="hum or crosstalk"):
        profile = calibrated(fire(with_hum(KNOWN)), recorded(KNOWN)).profile
    assert worst_in_sigmas(OTHER, decoded(fire(with_hum(OTHER)), profile)) < 4


def eight_bits(time, volts):
    return time, np.round(volts / 3e-3 + np.random.default_rng(0).normal(0, 0.7, len(time))) * 3e-3


FAULTS = {
    "clipped": lambda t, x: (t, np.clip(x, *np.quantile(x, [0.02, 0.98]))),
    "clipped, then noisy": lambda t, x: (
        t,
        np.clip(x, -0.2, 0.2) + np.random.default_rng(0).normal(0, 2e-4, len(t)),
    ),
    "8 bits": eight_bits,
    "hum": lambda t, x: (t, x + 2e-3 * np.sin(2 * np.pi * 60 * t)),
    "spikes": lambda t, x: (t, x + (np.arange(len(t)) % 7001 == 3000)),
    "holes": lambda t, x: (t, np.where(np.arange(len(t)) % 9000 > 8500, np.nan, x)),
    "fast clock": lambda t, x: (t * (1 + 5e-5), x),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_reference_leaves_a_straight_board_straight(fault):
    result = calibrated(fire(KNOWN), FAULTS[fault](*recorded(KNOWN, 1e-6)))
    signal = decoded(fire(OTHER), result.profile)
    assert terms_of(result) == []
    assert snr_db(OTHER, signal) > 70 and signal.valid.all()
    assert worst_in_sigmas(OTHER, signal) < 5


def test_the_stated_snr_is_within_the_band_and_names_a_noisy_reference_as_its_bound():
    exact = calibrated(fire(KNOWN), recorded(KNOWN))
    assert exact.snr_after == pytest.approx(
        snr_db(OTHER, decoded(fire(OTHER), exact.profile)), abs=3
    )
    noisy = calibrated(fire(KNOWN), eight_bits(*recorded(KNOWN, 1e-6)))
    assert noisy.snr_after > 52  # the oscilloscope has 34 dB in all, and 55 dB within the band
    assert (noisy.rows[-1][-1], exact.rows[-1][-1]) == ("or more", "")


def test_the_stated_snr_is_of_blocks_that_its_fit_has_not_seen():
    def with_offsets(time):
        return KNOWN(time) + 1e-3 * fit.held_out.covers(time)

    fit = calibration.fit_waveform(fire(KNOWN), None, recorded(KNOWN), bandwidth=4000)
    spoilt = calibration.fit_waveform(
        fire(with_offsets), None, recorded(KNOWN), bandwidth=4000, model="plain"
    )
    at_zero = [
        circuit.steady_rates(np.zeros(1))[0][0] * benches.THRESHOLD - benches.BIAS
        for circuit in (spoilt.held_out.encoder, spoilt.encoder)
    ]
    assert at_zero == pytest.approx([0, 1e-3 / 3], abs=1e-4)


@pytest.mark.parametrize(
    ("stimulus", "advice"),
    [
        (tones(3, count=1, top=1000), "several tones"),
        (tones(3, peak=0.06), "as large as the real one"),
        (tones(3, count=4, top=500), "several tones"),
    ],
    ids=["one tone", "small", "slow"],
)
def test_a_poor_stimulus_is_good_for_its_like_and_says_what_would_settle_the_rest(stimulus, advice):
    def board(x, seed):
        behind = benches.filtered(x, lambda hertz: 1 / (1 + 1j * hertz / 9e3))
        return fire(behind, tanh, noise=1e-4, seed=seed)

    result = calibrated(board(stimulus, 0), recorded(stimulus), bandwidth=None)
    assert advice in result.notes[-2] and result.expected_snr < result.snr_after - 15
    assert result.profile.bandwidth > 3800  # the board's own, and not the stimulus's
    alike = decoded(board(stimulus, 1), result.profile)
    assert alike.valid.all() and 20 * np.log10(alike.value.std() / alike.sigma.mean()) > 45
    assert worst_in_sigmas(OTHER, decoded(board(OTHER, 1), result.profile)) < 5


@pytest.mark.parametrize("radians", [2.1, 2.6, 4.0])
def test_one_late_tone_gives_no_valid_value_of_the_wrong_sign(radians):
    tone, late = tones(3, count=1, top=1500), radians / (2 * np.pi * 1500)

    def raised(time):
        return tone(time) / 2 + 0.1

    result = calibrated(fire(lambda t: tone(t - late)), recorded(tone))
    assert result.profile.encoder.inverted == (radians > np.pi)
    assert "cannot tell an inversion" in " ".join(result.notes)
    assert worst_in_sigmas(raised, decoded(fire(lambda t: raised(t - late)), result.profile)) < 5


def test_a_low_pass_that_the_model_lacks_is_not_taken_for_a_capacitor():
    two = tones(5, count=2)
    behind = benches.filtered(two, lambda hertz: 1 / (1 + 1j * hertz / 9e3 - (hertz / 8e3) ** 2))
    with pytest.warns(StationWarning, match="model lacks"):
        assert "coupling" not in terms_of(calibrated(fire(behind), recorded(two)))


def test_beyond_the_calibrated_range_the_error_bar_grows_and_the_values_are_not_valid():
    small, large = tones(1, peak=0.12), tones(2, count=2, peak=0.3, top=400)
    profile = calibrated(fire(small, tanh), recorded(small)).profile
    signal = decoded(fire(large, tanh), profile)
    assert not signal.valid[np.abs(large(signal.time)) > 0.25].any()
    assert signal.valid.any() and worst_in_sigmas(large, signal) < 5
    assert decoded(fire(large, tanh), profile.uncalibrated()).valid.all()


def test_what_the_data_do_not_determine_is_shown_as_such():
    steps = [(volts, np.arange(200) * 1e-4 / (2 + volts)) for volts in (-1.0, 1.0)]
    result = station.calibrate_from_table([v for v, _ in steps], [1 / t[1] for _, t in steps])
    assert ("leak", "-", "-", "not determined") in result.rows
    assert result.profile.calibration["undetermined"] == ["leak", "refractory"]


def test_a_coupling_capacitor_is_a_term_and_no_leak():
    known, other = (benches.filtered(x, benches.high_pass(60)) for x in (KNOWN, OTHER))
    time, volts = recorded(KNOWN)
    result = calibrated(fire(known, tanh), (time, volts + 0.9))
    encoder = result.profile.encoder
    assert terms_of(result) == ["coupling", "input curve"]
    assert (encoder.input_corner, encoder.input_centre) == pytest.approx((60, 0.9), rel=0.005)
    assert encoder.leak < 3 * result.profile.uncertainties[0]["leak"] < 500
    assert result.snr_after > 65 < snr_db(OTHER, decoded(fire(other, tanh), result.profile), 0.9)


def test_a_generator_whose_levels_never_arrive_finds_the_capacitor():
    with station.connect("sim://iaf?clock=virtual&input_corner=40&mismatch=0.1") as board:
        board.profile = replace(board.profile, channels=(board.profile.encoder.textbook(),))
        result = station.calibrate_with_generator(board, "sim://", seconds=0.06)
        true, encoder = board.board.bench.true.encoder, result.profile.encoder
    assert encoder.threshold == pytest.approx(true.threshold, rel=2e-3)
    assert encoder.input_corner == pytest.approx(true.input_corner, rel=0.01)
    assert "do not reach the encoder" in " ".join(result.notes)


def test_a_noisy_neuron_is_refused_and_not_called_an_asdm():
    time, volts = recorded(tones(1, top=500, low=20, seconds=2), 1e-4, seconds=2)
    spikes = time[np.random.default_rng(0).random(len(time)) < 0.02 * np.exp(5 * volts)]
    with pytest.raises(station.InputError, match="10 dB are needed"):
        station.calibrate_from_input(Events.from_times(spikes), None, (time, volts))


def test_the_input_may_be_the_difference_of_two_traces(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fire(KNOWN).save("events.csv")
    time, volts = recorded(KNOWN)
    common = 1.65 + 0.1 * np.sin(2 * np.pi * 700 * time)
    table = np.column_stack([time, common + volts / 2, common - volts / 2])
    np.savetxt("in.csv", table, "%.10f", ",", header="time_s,v(inp),v(inn)", comments="")
    words = "calibrate events.csv --input in.csv -o board.toml --input-channel"
    assert cli(*words.split(), "inp-inn").status == 0
    encoder = Profile.load("board.toml").encoder
    assert (encoder.threshold, encoder.bias) == pytest.approx((1.5e-5, 0.5), rel=1e-3)
    assert "Name two different traces" in cli(*words.split(), "inp-inp").err


def test_each_channel_keeps_its_own_record_covariance_and_warnings():
    trains = [fire(KNOWN, tanh).times, fire(KNOWN).times]
    order = np.argsort(times := np.concatenate(trains))
    channel = np.repeat([0, 1], list(map(len, trains)))[order]
    events = Events.from_times(times[order], channel=channel)
    keys = {"kind": "iaf", "threshold": 1e-5, "bias": 0.4}
    profile = Profile.from_dict({"bandwidth": 4000, "channel": [keys, keys]})
    with pytest.warns(StationWarning, match="Channel 0: The model leaves"):
        first = station.calibrate_from_input(
            events, profile, recorded(KNOWN), channel=0, model="plain"
        )
    both = station.calibrate_from_input(events, first.profile, recorded(KNOWN), channel=1).profile
    assert Profile.from_toml(both.to_toml()) == both
    assert both.of_channel(0) == first.profile.of_channel(0)
    assert ["warnings" in both.of_channel(n).calibration for n in (0, 1)] == [True, False]
    assert both.covariances[0].unexplained > 0 == both.covariances[1].unexplained


def test_the_command_says_what_a_reconstruction_is_good_to(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    profile = calibrated(fire(KNOWN), eight_bits(*recorded(KNOWN))).profile
    profile.save("board.toml")
    fire(OTHER).save("events.csv")
    out = cli("reconstruct", "events.csv", "--profile", "board.toml", "-o", "x.npz").out
    stated = float(out.split("Good to")[1].split(" dB")[0].split()[-1])
    assert stated == pytest.approx(snr_db(OTHER, decoded(fire(OTHER), profile)) - 4, abs=6)
