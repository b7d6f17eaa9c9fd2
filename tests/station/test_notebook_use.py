"""Results show, draw and save themselves, and arrays and pandas objects stand in for them."""

import inspect
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy.io import loadmat

import station
from firmware_interface.model import as_waveform
from firmware_interface.support import progress
from firmware_interface.support.progress import long_job, quietly
from station import Events, InputError, Waveform, metrics

HOSTILE = "<script>$\\bad{$\x1b"
TIME = np.arange(200) / 1000
VALUE = np.sin(2 * np.pi * 50 * TIME)
DATES = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(200), "ms")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    with station.connect("sim://asdm?clock=virtual") as board:
        run = board.acquire(0.03)
    nominal = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 1})
    origin = station.Origin(board=HOSTILE)
    table = station.calibrate_from_table([-1, 0, 1], [20e3, 40e3, 60e3], nominal, origin=origin)
    plan = {"board": "sim://asdm?clock=virtual", "generator": "sim://", "settle": 0}
    plan |= {"seconds": 0.03, "amplitude": [0.5, 1.0], "frequency": 997}
    results = station.run_plan(plan, tmp_path_factory.mktemp("plan") / "run")
    return SimpleNamespace(
        events=run.events,
        few=Events.from_times([1, 2, 4], [1, -1, 1], [0, 1, 0], [0, 0, 1]),
        none=Events.from_times([]),
        named=Waveform(TIME, np.c_[VALUE, VALUE], names=[HOSTILE, "b"]),
        empty=Waveform([], []),
        signal=station.reconstruct(run.events, run.profile),
        profile=table.profile,
        levels=station.Profile.from_dict({"kind": "levels", "step": 0.1}),
        calibration=table,
        results=replace(results, board=HOSTILE),
        run=run,
    )


@pytest.mark.parametrize(
    "name",
    "events few none named empty signal profile levels calibration results".split(),  # noqa: SIM905
)
def test_a_result_is_short_safe_and_drawn(examples, name):
    result, figure = getattr(examples, name), Figure()
    assert len(repr(result)) < 160 and repr(result).isprintable()
    html = result._repr_html_()
    assert "<table>" in html and "<script>" not in html and len(html) < 4000
    assert ("&lt;script&gt;" in html) == (name in ("named", "profile", "calibration", "results"))
    axes = figure.subplots()
    assert result.plot(axes) is axes and axes.has_data() == (name != "none")
    figure.draw_without_rendering()


def test_the_band_is_drawn_only_once_sigma_is_known():
    wave = Waveform(TIME, VALUE, valid=TIME > 0.0505, sigma=lambda: np.full(200, 0.25))
    axes = wave.plot(Figure().subplots())
    assert not axes.collections and "sigma" not in wave.to_pandas()
    assert axes.patches[0].get_window_extent().x1 == approx(axes.transData.transform((0.05, 0))[0])
    assert wave.sigma is not None
    (band,) = wave.plot(Figure().subplots()).collections
    assert band.get_paths()[0].vertices[:, 1].max() == approx(1.25)
    assert list(wave.to_pandas()) == ["time_s", "value", "sigma", "valid"]


def test_arrays_and_tables(examples):
    assert np.asarray(examples.signal) is examples.signal.value
    assert not np.shares_memory(np.array(examples.signal), examples.signal.value)
    assert np.asarray(examples.few).tolist() == [1, 2, 4]
    assert examples.few.to_pandas().iloc[2].tolist() == [4, 1, 0, True]
    assert examples.calibration.to_pandas().set_index("name").after["bias"] == approx(2)
    assert np.asarray(examples.results)["amplitude_v"].tolist() == [0.5, 1]
    assert examples.results.to_pandas().sinad_db.tolist() == examples.results["sinad_db"].tolist()
    back = as_waveform(examples.signal.to_pandas())
    for column in ("time", "value", "valid"):
        assert np.array_equal(getattr(back, column), getattr(examples.signal, column))


def test_saving_keeps_the_values_and_says_what_was_simulated(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.signal[10:].save("signal.npz")
    examples.events[10:].save("events.csv")
    examples.few.save("few.csv")
    assert np.array_equal(station.load("signal.npz").waveform().value, examples.signal.value[10:])
    assert station.load("signal.npz").waveform().simulated
    assert station.load("events.csv").events.simulated and not station.load("few.csv").simulated
    for name in ("c.toml", "c.csv"):
        examples.calibration.save(name)
    assert station.Profile.load("c.toml").encoder == examples.profile.encoder
    assert pd.read_csv("c.csv").after[1] == approx(2)
    for name in ("r.npz", "r.mat"):
        examples.results.save(name)
    assert loadmat("r.mat")["amplitude_v"].ravel().tolist() == [0.5, 1]
    assert np.load("r.npz")["recording"][0] == examples.results.rows[0].recording


@pytest.mark.parametrize(
    "signal",
    [
        (TIME, VALUE),
        np.c_[TIME, VALUE],
        pd.Series(VALUE, TIME),
        pd.Series(VALUE, DATES),
        pd.Series(VALUE, DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        pd.Series(VALUE, DATES - DATES[0]),
        pd.DataFrame({"Time": DATES, "volts": VALUE}),
    ],
)
def test_other_forms_of_a_waveform(signal, tmp_path):
    station.write_waveform(tmp_path / "x.npz", signal)
    assert np.load(tmp_path / "x.npz")["time"] == approx(TIME, abs=1e-12)
    assert metrics.fit_sine(signal).frequency == approx(50)


def test_bare_values_need_a_rate():
    assert metrics.measure_tone(pd.Series(VALUE), rate=1000).sine.frequency == approx(50)
    for signal in (VALUE, pd.Series(VALUE), np.c_[VALUE, VALUE]):
        with pytest.raises(InputError, match="no times"):
            metrics.spectrum(signal)


def test_dates_are_times():
    for dates in (DATES, pd.Series(DATES), list(DATES.to_pydatetime())):
        assert Events.from_times(dates[50:]).times == approx(TIME[50:], abs=1e-12)
    assert station.interpolate(DATES, pd.Series(VALUE), 100).at(0.105) == approx(1, abs=1e-5)
    with pytest.raises(InputError, match="event 2"):
        Events.from_times(pd.to_datetime(["2026-03-01", None]))


def test_a_series_is_a_first_estimate_and_a_known_input(examples):
    run, known = examples.run, examples.run.reference
    series = pd.Series(known.value, known.time)
    options = {"method": "pocs", "iterations": 1}
    a, b = (
        station.reconstruct(run.events, run.profile, initial=initial, **options)
        for initial in (known, series)
    )
    assert np.array_equal(a.value, b.value)
    result = station.calibrate_from_input(run.events, run.profile, series, model="plain")
    assert result.profile.encoder.bias == approx(2, rel=1e-4)


def test_the_model_loads_nothing_from_above():
    script = (
        "import sys; from firmware_interface import Events, Profile, Waveform\n"
        "print(*{'station', 'pandas', 'matplotlib'} & set(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b""


@long_job
def job(inner=None, *, progress=quietly):
    progress(0.5, "Inner" if inner is None else "Outer <b>")
    return inner and inner()


@pytest.mark.parametrize(
    ("call", "terminal", "after", "shown"),
    [
        (lambda: job(job), True, 0, True),
        (lambda: job(job), False, 0, False),
        (lambda: job(job), True, 60, False),
        (lambda: job(job, progress=quietly), True, 0, False),
        (lambda: ThreadPoolExecutor(1).submit(job, job).result(), True, 0, False),
    ],
)
def test_only_a_long_outermost_job_draws_on_a_terminal(monkeypatch, call, terminal, after, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "BAR_AFTER", after)
    call()
    if shown:
        assert "Outer" in screen.getvalue()
    else:
        assert not screen.getvalue()
    assert "Inner" not in screen.getvalue()


def test_the_default_progress_prints_as_its_name_and_survives_a_pickle():
    assert str(inspect.signature(job)) == "(inner=None, *, progress=quietly)"
    assert pickle.loads(pickle.dumps(quietly)) is quietly


def test_a_notebook_gets_a_bar_that_goes_away(monkeypatch):
    ipython, sent = pytest.importorskip("IPython"), []
    monkeypatch.setattr(ipython, "get_ipython", lambda: SimpleNamespace(kernel=None))
    for name in ("display", "update"):
        monkeypatch.setattr(
            f"IPython.display.DisplayHandle.{name}", lambda _, data, raw: sent.append(data)
        )
    monkeypatch.setattr(progress, "BAR_AFTER", 0)
    job(job)
    bars = [data.get("text/html") for data in sent]
    assert bars == [None, '<progress value="0.500"></progress> 50% Outer &lt;b&gt;', ""]


def test_a_reconstruction_reports_and_can_be_cancelled(examples):
    def stop(fraction, activity):
        raise station.Cancelled(activity)

    with pytest.raises(station.Cancelled, match="Reconstructing"):
        station.reconstruct(examples.events, examples.run.profile, progress=stop)
