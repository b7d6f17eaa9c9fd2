"""A figure in the window equals the same figure from a script."""

from dataclasses import replace

import numpy as np
import pytest

import station
from station import Gap, metrics
from station.live.analysis import analyse
from station.live.convergence import convergence_of
from station.live.dataset import Dataset
from station.live.frame import compose
from station.live.measurements import STORED, MeasureRequest, measure, trace_to_store
from station.live.scene import Scene
from station.live.stores import store_of
from station.live.view import View

SECONDS, DURATION, GAP = 0.6, 0.005, (0.4, 0.41)
POCS = {"rate": 48e3, "method": "pocs", "quiet": True}
PLACES = {
    "start": DURATION / 2,
    "middle": 0.3,
    "beside a gap": GAP[1] + 0.002,
    "end": SECONDS - DURATION / 2,
}


def acquire_sine(kind, seconds):
    with station.connect(f"sim://{kind}?clock=virtual&input=sine:997:1.2") as board:
        return board.acquire(seconds)


def frame_of(run, centre, duration=DURATION, reference=True, complete=True):
    store = store_of(run.events, run.reference if reference else None)
    dataset = Dataset(store, run.profile, complete=complete)
    return compose(
        Scene(dataset, View(), centre - duration / 2, centre + duration / 2), centre, duration
    )


@pytest.fixture(scope="module", params=["iaf", "asdm"])
def record(request):
    """A run with a gap, and a script's reconstruction of all of it at two rates."""
    run = acquire_sine(request.param, SECONDS)
    kept = (run.events.times < GAP[0]) | (run.events.times > GAP[1])
    gap = Gap(int(np.argmin(kept)), int(np.sum(~kept)))
    run = replace(run, events=replace(run.events.select(kept), gaps=(gap,)))
    signals = (
        station.reconstruct(run.events, run.profile, rate=r, quiet=True) for r in (None, 48e3)
    )
    return run, *signals


def test_a_short_records_ends_do_not_spoil_its_sinad():
    run = acquire_sine("iaf", 0.1)
    script = metrics.measure_tone(station.reconstruct(run.events, run.profile), bandwidth=4000)
    assert script.sinad_db > 100
    assert analyse(frame_of(run, 0.02)).tone.sinad_db == pytest.approx(script.sinad_db, abs=0.5)


@pytest.mark.parametrize("centre", PLACES.values(), ids=PLACES)
def test_each_figure_is_the_scripts(record, centre):
    run, signal, fine = record
    frame = frame_of(run, centre)
    analysis = analyse(frame)

    part = signal.between(*analysis.span)
    tone = metrics.measure_tone(part, bandwidth=4000)
    for name in ("sinad_db", "snr_db", "thd_db", "sfdr_db"):
        assert getattr(analysis.tone, name) == pytest.approx(getattr(tone, name), abs=0.5), name
    assert analysis.tone.enob == pytest.approx(tone.enob, rel=0.01)
    assert analysis.spectrum.y.max() == pytest.approx(20 * np.log10(1.2), abs=0.1)
    times = run.events.times
    steps = np.diff(times[(analysis.span[0] <= times) & (times <= analysis.span[1])])
    steps = steps[steps < GAP[1] - GAP[0]]
    assert analysis.rate == pytest.approx(1 / steps.mean(), rel=0.01)
    assert analysis.intervals.y.sum() / 2 == pytest.approx(len(steps), rel=0.01)
    alone = station.reconstruct(run.events, run.profile, span=analysis.span, quiet=True)
    assert analysis.density == pytest.approx(alone.diagnosis.density, rel=0.01)

    start, stop = centre - DURATION / 2, centre + DURATION / 2
    known = run.reference.between(start, stop)
    known = known[np.interp(known.time, fine.time, fine.valid, 0, 0) == 1]
    snr = metrics.snr_db(known.value, fine.at(known.time))
    assert frame.limit_quality.snr == pytest.approx(snr, abs=0.5)
    convergence = convergence_of(frame)
    assert -convergence.floor == pytest.approx(snr, abs=0.5)
    # A late iterate is ruled by the tails of the record's ends, so there the span must be the same.
    first = station.reconstruct(run.events, run.profile, iterations=1, **POCS)
    assert -convergence.curves[1.0].at(1) == pytest.approx(
        metrics.snr_db(known.value, first.at(known.time)), abs=0.5
    )
    span = (start - 0.0005, stop + 0.0005)
    third = station.reconstruct(
        run.events, run.profile, iterations=3, span=span, short_delay=True, **POCS
    )
    snr = metrics.snr_db(known.value, third.at(known.time))
    assert frame.iterate_quality.snr == pytest.approx(snr, abs=0.5)
    assert -convergence.curves[1.0].at(3) == pytest.approx(snr, abs=0.5)

    shown = fine.between(start, stop)
    values = shown.value[shown.valid]
    measured = measure(frame, MeasureRequest(), None)
    assert measured.name == "Limit"
    assert measured.signal.mean == pytest.approx(values.mean(), abs=0.01 * 1.2)
    assert measured.signal.rms == pytest.approx(np.sqrt(np.mean(values**2)), rel=0.01)
    assert measured.signal.ac_rms == pytest.approx(values.std(), rel=0.01)
    assert measured.signal.peak_to_peak == pytest.approx(np.ptp(values), rel=0.01)
    assert measured.signal.frequency == pytest.approx(metrics.fit_sine(shown).frequency, rel=1e-4)
    steps = np.diff(times[(start <= times) & (times < stop)])
    assert measured.events.rate == pytest.approx(1 / steps.mean(), rel=0.01)


def test_the_measurements_between_the_cursors_are_those_of_the_true_sine(sine):
    frame, cursors = sine.frame(), (0.004, -0.0013)
    time = frame.centre + np.linspace(*cursors, 100_000)
    true = sine.tones(time)
    for name in ("Limit", "Input"):
        figures = measure(frame, MeasureRequest(name, cursors), None).signal
        assert figures.mean == pytest.approx(true.mean(), rel=1e-3)
        assert figures.rms == pytest.approx(np.sqrt(np.mean(true**2)), rel=1e-4)
        assert figures.peak_to_peak == pytest.approx(0.8, rel=1e-4)
        assert figures.frequency == pytest.approx(210, rel=1e-4)
        assert figures.tone_rms == pytest.approx(0.4 / np.sqrt(2), rel=1e-4)
    error = measure(frame, MeasureRequest("Error"), None).signal
    assert 20 * np.log10(0.4 / np.sqrt(2) / error.rms) > 100
    assert np.isnan(measure(frame, MeasureRequest(None, (0.001, 0.001)), None).signal.rms)


def test_an_asdms_duty_is_that_of_its_dc_input_and_spikes_have_none():
    for kind, duty in (("asdm", (1 + 0.5 / 2) / 2), ("iaf", np.nan)):
        with station.connect(f"sim://{kind}?clock=virtual&input=dc:0.5") as board:
            frame = frame_of(board.acquire(0.02), 0.01)
        measured = measure(frame, MeasureRequest(), None)
        assert measured.events.duty == pytest.approx(duty, rel=1e-3, nan_ok=True)
        assert measured.signal.mean == pytest.approx(0.5, rel=1e-4)


def test_a_stored_trace_is_compared_with_what_comes_later(sine):
    stored = trace_to_store(sine.frame(centre=0.1))
    later = sine.frame(centre=0.1 + 10.5 / 210)
    assert measure(later, MeasureRequest(STORED), stored).signal.peak_to_peak == pytest.approx(
        0.8, rel=1e-3
    )
    difference = measure(later, MeasureRequest("Limit − stored"), stored)
    assert difference.signal.peak_to_peak == pytest.approx(1.6, rel=1e-3)


def test_the_error_bars_match_the_true_error(record):
    run, *_ = record
    frame = frame_of(run, 0.2, duration=0.05)
    sigma = analyse(frame).median_sigma
    error = measure(frame, MeasureRequest("Error"), None).signal.rms
    assert 0.5 < error / sigma < 2


def test_a_boards_newest_stretch_is_drawn_but_counts_in_no_figure(record):
    run, *_ = record
    frame = frame_of(run, SECONDS - DURATION / 2, complete=False)
    ((start, stop),) = frame.provisional
    assert (
        stop == pytest.approx(DURATION / 2) and 0.0003 < stop - start < 0.002 and not frame.invalid
    )
    curve = frame.signals[0].limit
    drawn = (curve.x > start) & np.isfinite(curve.y)
    assert curve.x[drawn].max() > stop - 1e-4
    true = 1.2 * np.sin(2 * np.pi * 997 * (frame.centre + curve.x[drawn]))
    assert curve.y[drawn] == pytest.approx(true, abs=0.01)
    assert analyse(frame).span[1] == pytest.approx(frame.centre + start)


def test_a_corrected_tone_has_its_raw_figures_beside_it():
    with station.connect("sim://iaf?clock=virtual&curve3=-0.3&input=sine:997:0.5") as board:
        analysis = analyse(frame_of(board.acquire(0.4), 0.3, duration=0.02))
    assert analysis.corrected_for == "input curve" and analysis.tone.thd_db < -100
    assert analysis.raw_tone.thd_db == pytest.approx(20 * np.log10(0.3 / 15.1), abs=0.05)
    # The error is the whole cube, whose mean square is 5/16 of its peak's square.
    assert analysis.raw_snr == pytest.approx(-10 * np.log10(0.075**2 * 5 / 8), abs=0.1)
