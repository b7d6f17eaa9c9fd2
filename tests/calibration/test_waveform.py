import numpy as np
import pytest

from calibration import fit_waveform
from calibration.solver import reference
from firmware_interface import Events, InputError, Waveform
from station import connect
from tests import circuits, truth
from tests.boards import profile
from tests.circuits import BUILT, nominal

KINDS = pytest.mark.parametrize("kind", BUILT)


def values(fit, kind):
    return {key: fit.encoder.parameters[key] for key in BUILT[kind]}


@KINDS
@pytest.mark.parametrize("factor", [pytest.param(1 / 3, marks=pytest.mark.slow), 3])
def test_every_value_is_found_from_a_start_three_times_off(kind, factor):
    fit = fit_waveform(circuits.events(kind), nominal(kind, factor), circuits.waveform())
    assert values(fit, kind) == pytest.approx(BUILT[kind], rel=1e-3)
    assert set(fit.uncertainty) == set(BUILT[kind])
    assert not fit.warnings


def test_an_inverted_pin_is_recognised():
    times, signs = circuits.exact("asdm")
    fit = fit_waveform(Events.from_times(times, -signs), nominal("asdm"), circuits.waveform())
    assert fit.encoder.inverted
    assert values(fit, "asdm") == pytest.approx(BUILT["asdm"], rel=1e-3)


@pytest.mark.parametrize(
    "kind", ["asdm", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("iaf", "bipolar"))]
)
def test_the_uncertainties_are_the_scatter_of_repeated_measurements(kind):
    """Neighbours share a timestamp. Ignoring that makes an error bar many times too wide."""
    fits = [
        fit_waveform(circuits.events(kind, 1e-4, seed), nominal(kind), circuits.waveform())
        for seed in range(12)
    ]
    for key, true in BUILT[kind].items():
        scores = [(fit.encoder.parameters[key] - true) / fit.uncertainty[key] for fit in fits]
        assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.8, key


def test_an_asdms_threshold_noise_cancels_between_neighbours():
    """Each edge's error ends one interval and starts the next, so it cannot move the offset."""
    fits, address = [], "sim://asdm?clock=virtual&threshold_noise=1m&leak=1.5k&delay=300n"
    for seed in range(8):
        with connect(f"{address}&input=tones:3.6k:0.9&seed={seed}") as board:
            run = board.acquire(0.06)
        fits.append(fit_waveform(run.events, run.profile, run.reference))
    scores = [fit.encoder.offset / fit.uncertainty["offset"] for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.8


@KINDS
@pytest.mark.parametrize("fault", ["missed", "doubled"])
def test_faulty_events_do_not_pull_the_threshold(kind, fault):
    sound = circuits.events(kind, 1e-5)
    hit = np.random.default_rng(1).random(len(sound)) < 0.01
    count = np.where(hit, 0 if fault == "missed" else 2, 1)
    times = np.repeat(sound.times, count)
    times[1:][np.diff(times) == 0] += 0.03
    signs = None if sound.polarity is None else np.repeat(sound.polarity, count)
    fit = fit_waveform(Events.from_times(times, signs), nominal(kind), circuits.waveform())
    assert fit.encoder.threshold == pytest.approx(BUILT[kind]["threshold"], rel=1e-3)


def test_an_asdm_without_polarity_survives_a_missed_edge():
    times = np.delete(circuits.exact("asdm")[0], 500)
    fit = fit_waveform(Events.from_times(times), nominal("asdm"), circuits.waveform())
    assert values(fit, "asdm") == pytest.approx(BUILT["asdm"], rel=1e-3)


@KINDS
@pytest.mark.parametrize("shift", [-41.37, 1e4])
def test_an_oscilloscopes_own_time_axis_is_found(kind, shift):
    start = nominal(kind, delay=0.004) if kind == "asdm" else nominal(kind)
    fit = fit_waveform(circuits.events(kind), start, circuits.waveform(shift), find_shift=True)
    assert fit.shift == pytest.approx(shift, abs=1e-4)
    assert values(fit, kind) == pytest.approx(BUILT[kind], rel=2e-3)


def test_one_level_is_refused():
    times, _ = circuits.edges("iaf", circuits.constant(0.3), 100)
    level = Waveform(np.arange(101.0), np.full(101, 0.3))
    with pytest.raises(InputError, match="constant at 300 mV"):
        fit_waveform(Events.from_times(times), nominal("iaf"), level)


def test_a_circuit_that_compresses_its_input_is_reported_with_wide_error_bars():
    known = circuits.waveform()
    bent = Waveform(known.time, known.value + 0.3 * known.value**3)
    good, bad = (
        fit_waveform(circuits.events("iaf", 1e-5), nominal("iaf"), w, model="plain")
        for w in (known, bent)
    )
    assert "--model auto" in bad.warnings[0]
    assert "model lacks" in bad.warnings[0]
    assert bad.uncertainty["threshold"] > 30 * good.uncertainty["threshold"]


def test_another_runs_input_is_refused():
    time = circuits.waveform().time
    other = Waveform(time, truth.Tones.random(0.5, seed=9)(time))
    with pytest.raises(InputError, match="do not follow the input"):
        fit_waveform(circuits.events("iaf"), nominal("iaf"), other)


@pytest.mark.parametrize(
    ("events", "start", "known", "message"),
    [
        (circuits.events("iaf")[:5], nominal("iaf"), circuits.waveform(), "intervals"),
        (circuits.events("iaf"), nominal("iaf"), circuits.waveform(1e4), "--find-shift"),
        (circuits.events("iaf"), nominal("iaf"), circuits.waveform()[:3], "3 usable samples"),
        (circuits.events("iaf"), profile("levels", step=1), circuits.waveform(), "cannot be calib"),
    ],
)
def test_what_cannot_be_fitted_is_refused(events, start, known, message):
    with pytest.raises(InputError, match=message):
        fit_waveform(events, start, known)


@pytest.mark.parametrize(("noise", "averaged"), [(0.25, 1), (0.25, 4), (0.25, 30), (0.5, 1)])
def test_the_top_code_of_an_unclipped_tone_is_not_taken_for_a_rail(noise, averaged):
    rng, time = np.random.default_rng(0), 1e-7 * np.arange(20_000 * averaged)
    for peak in 75 + np.arange(8) / 8:  # in codes
        tone = peak * np.sin(2 * np.pi * 5 * time / time[-1])
        volts = 0.008 * np.rint(tone + rng.normal(0, noise, len(time))) + 0.12
        seen = Waveform(*(x.reshape(-1, averaged).mean(axis=1) for x in (time, volts)))
        (stretch,) = reference.stretches(seen, 50 / time[-1])
        assert stretch.filled == 0
