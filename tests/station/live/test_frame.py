from dataclasses import replace

import numpy as np
import pytest
from scipy.signal.windows import tukey
from scipy.special import sici

import station
from firmware_interface import Reference
from station import Events, Gap, Profile, Waveform
from station.live.analysis import analyse
from station.live.convergence import convergence_of
from station.live.curves import COLUMNS
from station.live.dataset import REFERENCE, Dataset
from station.live.frame import compose
from station.live.scene import FITTED, Scene
from station.live.stimulus import GeneratorSetting
from station.live.stores import store_of
from station.live.view import View
from tests.truth import snr_db


def true_snr(known, frame, curve):
    return snr_db(known.tones(frame.centre + curve.x), curve.y)


def test_the_curves_are_the_signal_and_the_snr_is_theirs(known):
    frame = known.frame(iterations=1)
    (signal,) = frame.signals
    assert true_snr(known, frame, signal.input) > 120
    assert true_snr(known, frame, signal.limit) > 120
    assert frame.limit_quality.snr > 120
    assert 20 < frame.iterate_quality.snr < 50
    assert frame.iterate_quality.snr == pytest.approx(
        true_snr(known, frame, signal.iterate), abs=0.2
    )
    wrong = signal.iterate.y - known.tones(frame.centre + signal.iterate.x)
    assert signal.iterate_error.y == pytest.approx(wrong, abs=1e-6)
    assert frame.scene.input_origin == REFERENCE
    assert not (frame.gaps or frame.invalid or frame.notice or frame.residuals)


def test_the_square_wave_has_the_boards_edges(known):
    frame = known.frame()
    (curve,) = frame.events
    shown = abs(known.times - frame.centre) < frame.duration / 2
    assert curve.x[1:-1:2] + frame.centre == pytest.approx(known.times[shown], abs=1e-12)
    assert np.array_equal(curve.y[2::2], known.signs[shown])


def test_the_first_iterate_is_the_papers(known):
    """λ times the projection of the staircase of the intervals' means, in closed form."""
    frame = known.frame(iterations=1, relaxation=1.3)
    curve = frame.signals[0].iterate
    start, stop = known.times[:-1], known.times[1:]
    # Fading out far from the screen makes the record as good as an endless one.
    means = known.tones.integral(start, stop) / (stop - start) * tukey(len(start), 0.6)
    steps = sici(2e3 * np.pi * np.subtract.outer(frame.centre + curve.x, known.times))[0] / np.pi
    assert snr_db(1.3 * -np.diff(steps) @ means, curve.y) > 60


@pytest.mark.parametrize("method", ["cg", "frame", "kaczmarz", "random-kaczmarz"])
def test_the_other_methods_close_in_too(known, method):
    early, late = (known.frame(method=method, iterations=count) for count in (1, 10))
    assert late.iterate_quality.snr == pytest.approx(
        true_snr(known, late, late.signals[0].iterate), abs=0.3
    )
    assert late.iterate_quality.snr > early.iterate_quality.snr + 6


def test_a_cursor_reads_the_signal_between_the_points_that_are_drawn(known):
    frame = known.frame(duration=0.2)
    assert frame.volts_at(0.01234) == pytest.approx(known.tones(0.16234), abs=1e-6)


def test_a_dense_method_on_too_many_events_says_so_and_leaves_the_limit(known):
    frame = known.frame(duration=0.2, method="cg")
    assert "Zoom in, or use POCS" in frame.notice
    assert len(frame.signals[0].limit) and not len(frame.signals[0].iterate)


def test_without_an_input_there_is_a_residual_and_no_snr(known):
    jitter = 1e-8 * np.random.default_rng(0).standard_normal(len(known.times))
    frame = known.frame(store_of(Events.from_times(known.times + jitter, known.signs), None))
    assert frame.limit_quality.snr is frame.iterate_quality.snr is frame.scene.input_origin is None
    assert "SNR" not in str(frame.limit_quality) and frame.limit_quality.residual < -50
    (residual,) = frame.residuals
    # Each interval's error is the bias times that of its length, and most of it is out of band.
    error = known.signs[:-1] * 2 * np.diff(jitter) / np.diff(known.times)
    shown = abs(known.times[1:] - 0.15) < 0.01
    assert residual.x + 0.15 == pytest.approx(known.times[1:][shown], abs=1e-7)
    assert np.corrcoef(residual.y, error[shown])[0, 1] > 0.6
    assert 0.6 < residual.y.std() / error[shown].std() < 1


@pytest.mark.parametrize(("duration", "drift"), [(0.02, 1.004), (0.002, 1.0)])
def test_a_generators_phase_and_drift_are_fitted_but_not_its_size(sine, duration, drift):
    store = store_of(sine.events, None)
    right = sine.frame(store, duration=duration, stimulus=GeneratorSetting(210 * drift, 0.4))
    wrong = sine.frame(store, duration=duration, stimulus=GeneratorSetting(210 * drift, 0.404))
    assert right.scene.input_origin == FITTED
    assert right.limit_quality.snr > 100
    # The error is 1 % of the input, whose mean over a part of a period is no signal.
    scene = wrong.scene
    shown = scene.input.between(scene.start, scene.stop).value
    share = shown.var() / np.mean(shown**2)
    assert wrong.limit_quality.snr == pytest.approx(40 + 10 * np.log10(share), abs=0.3)


def test_a_generator_says_nothing_of_the_time_before_it_was_set(sine):
    frame = sine.frame(
        store_of(sine.events, None), stimulus=GeneratorSetting(210, 0.4, since=0.149)
    )
    assert frame.limit_quality.snr is None


def test_a_fast_clock_leaves_input_and_limit_on_one_axis(known):
    events = Events.from_times(known.times * 1.005, known.signs)
    reference = Waveform(known.reference.time * 1.005, known.reference.value)
    profile = replace(known.profile, clock_ppm=5000)
    assert known.frame(store_of(events, reference), profile=profile).limit_quality.snr > 110


@pytest.mark.parametrize("centre", [0.15, 0.15012])
def test_edges_without_polarity_alternate_from_the_very_first(known, centre):
    store = store_of(Events.from_times(known.times), known.reference)
    assert known.frame(store, centre).limit_quality.snr > 120


def test_a_gap_is_shaded_and_nothing_is_drawn_across_it(known):
    kept = abs(known.times - 0.15) > 0.002
    place = int(np.argmin(kept))
    events = replace(known.events.select(kept), gaps=(Gap(place, int(np.sum(~kept))),))
    reference = known.reference[abs(known.reference.time - 0.15) > 0.002]
    frame = known.frame(store_of(events, reference))
    ((start, stop),) = frame.gaps
    assert [start, stop] == pytest.approx(known.times[kept][place - 1 : place + 1] - 0.15)
    assert any(low <= 0 <= high for low, high in frame.invalid)
    (signal,) = frame.signals
    for curve in (signal.input, signal.limit, signal.iterate, signal.limit_error, *frame.events):
        assert np.isnan(curve.at(0.0))
    assert -0.5 < signal.extremes[0] < signal.extremes[1] < 0.5
    assert frame.limit_quality.snr > 60


def test_the_points_are_bounded_and_keep_the_peaks(known):
    time = np.arange(300_000) * 1e-6
    store = store_of(known.events, Waveform(time, np.arange(len(time)) == 150_001))
    frame = known.frame(store, duration=0.3, profile=replace(known.profile, bandwidth=None))
    assert "no bandwidth" in frame.notice
    assert len(frame.signals[0].input) <= 2 * COLUMNS
    assert len(frame.events[0]) <= 4 * COLUMNS + 2
    assert frame.signals[0].extremes == (0, 1)


def test_too_few_events_give_no_figure(known):
    frame = known.frame(bandwidth=6000)
    assert frame.limit_quality.snr is frame.limit_quality.residual is None
    assert frame.invalid and "cannot determine" in frame.notice


def test_crossings_keep_their_level_in_the_middle_of_a_record(known):
    with station.connect("sim://levels?clock=virtual&bandwidth=1k") as board:
        run = board.acquire(0.5)
    frame = known.frame(store_of(run.events, run.reference), 0.35, profile=run.profile)
    assert frame.limit_quality.snr > 90
    broken = replace(run.events, gaps=(Gap(5, 1),))
    frame = known.frame(store_of(broken, run.reference), 0.35, profile=run.profile)
    assert frame.limit_quality.snr is None and "level" in frame.notice


def test_the_analysis_of_a_tone(sine):
    analysis = analyse(sine.frame())
    assert analysis.tone.sine.frequency == pytest.approx(210)
    assert analysis.tone.sinad_db > 70
    assert analysis.spectrum.y.max() == pytest.approx(20 * np.log10(0.4), abs=0.1)
    assert analysis.rate == pytest.approx(len(sine.times) / 0.3, rel=0.01)
    assert analysis.density == pytest.approx(analysis.rate / 2000, rel=0.01)
    # An interval is twice the threshold over bias ± x.
    assert analysis.intervals.x[[0, -1]] == pytest.approx([2.4e-4 / 2.4, 2.4e-4 / 1.6], rel=0.01)
    assert analysis.intervals.y.sum() / 2 == len(sine.times) - 1


def test_several_tones_get_no_sinad_and_the_error_falls_as_on_the_screen(known):
    frame = known.frame(iterations=2)
    analysis = analyse(frame)
    convergence = convergence_of(frame)
    assert analysis.tone is None and convergence.against_input
    assert convergence.curves[1.0].at(2) == pytest.approx(-frame.iterate_quality.snr)
    assert np.all(np.diff(convergence.curves[1.0].y[:4]) < -10)
    assert convergence.floor == pytest.approx(-frame.limit_quality.snr)


def test_each_relaxation_starts_from_nothing_and_closes_in_at_the_papers_rate(sine):
    """Where the events are dense, a step leaves ``|1 - λ|`` of the error."""
    assert abs(sine.frame(iterations=0).signals[0].iterate.y).max() < 1e-9
    curves = convergence_of(sine.frame(duration=0.1, relaxation=0.7)).curves
    assert list(curves) == [0.5, 0.7, 1.0, 1.3, 1.9]
    for relaxation in (0.5, 0.7, 1.3, 1.9):
        wanted = 20 * np.log10(abs(1 - relaxation)) * np.arange(3)
        assert curves[relaxation].y[:3] == pytest.approx(wanted, abs=0.3)


def test_a_profile_that_does_not_suit_the_events_is_a_notice(known):
    profile = Profile.from_dict({"kind": "bipolar", "threshold": 1e-4, "bandwidth": 1e3})
    frame = known.frame(store_of(Events.from_times(known.times), None), profile=profile)
    assert "polarity" in frame.notice and len(frame.events[0])


@pytest.mark.parametrize(("bias", "limited"), [(2, True), (2.1, False)])
def test_the_snr_says_when_a_late_and_noisy_reference_limits_it(known, bias, limited):
    time = known.reference.time
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(time))
    store = store_of(known.events, Waveform(time, known.tones(time - 5e-6) + noise))
    profile = Profile.from_dict(known.profile.to_dict() | {"bias": bias})
    dataset = Dataset(store, profile, reference=Reference(period=1, noise=1e-3, delay=5e-6))
    quality = compose(Scene(dataset, View(), 0.1, 0.2), 0.15, 0.1).limit_quality
    assert (quality.limited_by_reference, "SNR ≥" in str(quality)) == (limited, limited)
    ceiling = 20 * np.log10(known.tones(time).std() / 1e-3)
    assert (abs(quality.snr - ceiling) < 0.5) == limited


@pytest.mark.parametrize(
    ("noise", "bias", "limited"), [(2e-3, 2, True), (2e-3, 2.1, False), (0, 2, False)]
)
def test_the_snr_says_when_a_trace_of_unstated_noise_limits_it(known, noise, bias, limited):
    time = np.arange(0, 0.3, 1e-5)
    trace = known.tones(time) + noise * np.random.default_rng(0).standard_normal(len(time))
    profile = Profile.from_dict(known.profile.to_dict() | {"bias": bias})
    dataset = Dataset(store_of(known.events, Waveform(time, trace)), profile, input_name="CH1")
    quality = compose(Scene(dataset, View(), 0.1, 0.2), 0.15, 0.1).limit_quality
    assert quality.limited_by_reference == limited


@pytest.mark.parametrize("kind", ["delta", "pwm"])
def test_the_screen_shows_what_the_whole_record_gives(known, kind):
    keys = {
        "delta": {"step_up": 0.02, "step_down": 0.0206, "refractory": 2e-6},
        "pwm": {"low": -1, "high": 1, "frequency": 8e3},
    }[kind]
    start = {"input_centre": float(known.tones(0.0)), "kind": kind, "bandwidth": 1e3}
    profile = station.Profile.from_dict(keys | start)
    events = station.encode(known.tones, profile, seconds=0.3)
    curve = known.frame(store_of(events, None), profile=profile).signals[0].limit
    assert curve.y == pytest.approx(known.tones(0.15 + curve.x), abs=1e-4)
