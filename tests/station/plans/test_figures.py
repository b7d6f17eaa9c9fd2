"""Raw and corrected figures, other inputs than one tone, and what limits a figure."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import station
from firmware_interface.simulator.signals import Tones
from station import InputError, run_plan
from station.plans.folder import Folder
from station.plans.summary import findings, table_cells
from tests.plans import decibels, iaf_sinad, small_plan

IAF = "sim://iaf?clock=virtual&reference=0"
BENT = f"{IAF}&curve3=-0.3&curve_low=-0.6&curve_high=0.6"
KEPT = Path(__file__).parents[2] / "kept"


def test_a_corrected_curve_is_labelled_beside_the_chips_own(no_report):
    limits = {"thd_db": {"max": -60}, "raw_thd_db": {"max": -60}}
    results = run_plan(small_plan(board=BENT, limits=limits))
    [row] = results.rows
    tone = 0.5 - 0.75 * 0.3 * 0.5**3
    assert row.raw_thd_db == approx(decibels(0.3 * 0.5**3 / 4 / tone), abs=0.02)
    assert row.raw_gain_db == approx(decibels(tone / 0.5), abs=0.002)
    assert row.thd_db < -100 and row.corrected_for == "input curve"
    assert row.missed.startswith("raw_thd_db") and not row.misses("thd_db")
    headings, *lines = table_cells(results)
    by_label = {line[headings.index("Figures")]: line[headings.index("THD dB")] for line in lines}
    assert by_label["raw"] == "-34.0" and by_label["corrected"].startswith("*-1")
    peaks = [text for name, text in findings(results) if name == "Peak SINAD"]
    assert peaks[0].startswith("raw: 34.0 dB") and peaks[1].startswith("corrected: 9")


def test_a_refractory_time_is_a_correction_too(no_report):
    [row] = run_plan(small_plan(board=f"{IAF}&leak=0&refractory=3u", frequency=101)).rows
    drive = 2 + 0.5 * np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False))
    lines = np.abs(np.fft.rfft(1 / (1 / drive + 3e-6 / 6e-5)))
    assert row.raw_thd_db == approx(decibels(np.linalg.norm(lines[2:]) / lines[1]), abs=0.05)
    assert row.corrected_for == "refractory" and row.thd_db < -100


def test_with_nothing_to_correct_there_is_one_set_of_figures(no_report):
    results = run_plan(small_plan())
    assert results["raw_sinad_db"] == results["sinad_db"] and len(table_cells(results)) == 2


def test_an_older_runs_figures_are_raw_only_if_its_profile_has_no_terms():
    folder = shutil.copytree(KEPT / "run-1", Path("run"))
    assert Folder(folder).results().rows[0].raw_sinad_db == approx(59.18, abs=0.01)
    with (folder / "profile.toml").open("a") as profile:
        profile.write("curve2 = 0.1\n")
    row = Folder(folder).results().rows[0]
    assert math.isnan(row.raw_sinad_db) and row.corrected_for == "input curve"


def test_two_tones_and_levels_take_only_the_limits_that_they_can_miss(no_report):
    sweeps = [{"amplitude": 0.25, "second_frequency": 1213}, {"level": [-0.4, 0.5]}, {}]
    limits = {"sinad_db": {"min": 60}, "imd3_db": {"max": -60}}
    results = run_plan(small_plan(board=BENT, sweep=sweeps, limits=limits))
    pair, low, high, _ = results.rows
    assert pair.raw_imd3_db == approx(decibels(0.225 / 16 / (1 - 0.675 / 16)), abs=0.02)
    assert pair.causes("raw_imd2_db") and not pair.causes("raw_imd3_db")
    assert (low.raw_mean_v, high.raw_mean_v) == approx(
        (-0.4 + 0.3 * 0.064, 0.5 - 0.3 / 8), abs=1e-5
    )
    assert (low.mean_v, high.mean_v) == approx((-0.4, 0.5), abs=1e-5)
    assert results["verdict"].tolist() == ["pass", "", "", "pass"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"level": 1}, "takes no amplitude"),
        ({"second_frequency": 997}, "Both tones"),
        ({"second_frequency": 998}, "needs 3"),
        ({"limits": {"imd3_db": {"max": 0}}}, "does not give"),
    ],
)
def test_an_input_that_cannot_be_measured_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        run_plan(small_plan(**keys))


@pytest.mark.parametrize(("jitter", "causes"), [(0, ["timer"]), (300e-9, [])])
def test_the_timer_is_named_only_where_its_noise_matters(jitter, causes, no_report):
    [row] = run_plan(small_plan(board=f"{IAF}&leak=0&tick=100n&jitter={jitter}", seconds=0.5)).rows
    allowed = decibels(0.5 / math.sqrt(2) / row.timer_noise_v)
    assert allowed == approx(iaf_sinad(0.5, 1e-7, 6e-5, 2, 4000), abs=0.4)
    assert row.causes("sinad_db") == causes


@pytest.mark.parametrize(
    ("options", "harmonic", "keys", "causes"),
    [
        ("", 1e-3, {}, ["generator"]),
        ("&curve3=0.01", 0, {}, []),
        ("&curve3=0.01&reference=0", 0, {}, ["unchecked generator"]),
        ("&curve3=0.01&reference=0", 0, {"generator_thd_db": -100}, []),
        ("&curve3=0.3&reference=0", 0, {}, []),
        ("&curve3=0.001&adc=rp2040", 0, {}, ["reference"]),
    ],
)
def test_the_generator_is_named_unless_it_is_known_to_be_purer(
    options, harmonic, keys, causes, no_report
):
    board = f"sim://iaf?clock=virtual{options}"
    with station.connect(board) as connection:

        class Impure:
            def sine(self, frequency, amplitude, offset):
                tones = (frequency, amplitude, 0), (3 * frequency, harmonic * amplitude, 0)
                connection.board.bench.input = [Tones(tones, offset)]

            dc = off = lambda *_: None

        plan = small_plan(board=board, generator=Impure(), **keys)
        [row] = run_plan(plan, connection=connection).rows
    assert row.causes("raw_thd_db") == causes


def test_any_figure_that_misses_its_limit_is_plotted_with_it(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path: (drawn.append(figure), path.touch())
    )
    limits = {"raw_thd_db": {"max": -50}, "event_rate_hz": {"max": 1e4}}
    run_plan(small_plan(board=BENT, amplitude=[0.1, 0.5], limits=limits))
    panels = {
        axes.get_title("left"): {line.get_label(): line.get_xydata() for line in axes.lines}
        for axes in drawn[0].axes
    }
    thd = panels["THD against amplitude"]
    assert thd["raw limit"].tolist() == [[0.1, -50], [0.5, -50]]
    assert thd["misses a raw limit"] == approx(np.array([[0.5, -34.04]]), abs=0.02)
    assert {"raw, 997 Hz", "corrected, 997 Hz"} <= thd.keys()
    assert len(panels["Event rate against amplitude"]["misses a limit"]) == 2


def test_a_coupling_capacitors_charging_is_not_taken_for_noise(no_report):
    [row] = run_plan(small_plan(board=f"{IAF}&input_corner=50", frequency=101, seconds=0.2)).rows
    assert row.raw_gain_db == approx(decibels(101 / math.hypot(101, 50)), abs=0.01)
    assert row.raw_sinad_db > 90 and row.gain_db == approx(0, abs=0.01)
