"""Datasheets of simulated boards with known defects, against closed forms."""

import csv
import json
import math
import re
import statistics
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import station
from firmware_interface.simulator.bench import SimulatedGenerator
from station import Cancelled, InputError, StationWarning
from station.datasheet.chip import figures_of_run
from station.datasheet.tables import figure_table
from tests.plans import decibels, small_plan, sweep_coarsely
from tests.software_supply import SoftwareSupply

IAF = "sim://iaf?clock=virtual&reference=0"
BENT = "sim://iaf?clock=virtual&curve3=-0.3&curve_low=-0.6&curve_high=0.6"
TITLE_WITH_MARKUP = "<script>alert(1)</script> & $\\x{ 100%"
QUICK = {"settle": 0, "seconds": 0.125}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def sheet_of(board, folder="out", **options):
    return station.make_datasheet(board, "sim://", folder, **{"limit": 0.5, **options})


def test_a_cubic_chip_has_its_closed_forms_and_resumes(no_pictures, monkeypatch):
    sweep_coarsely(monkeypatch, keep_levels=True)

    def stop_at_point_5(fraction, activity):
        if activity.startswith("Point 5 "):
            raise Cancelled("enough")

    with pytest.raises(Cancelled):
        sheet_of(BENT, progress=stop_at_point_5, **QUICK)
    with pytest.raises(InputError, match="differs in lowest, limit"):
        sheet_of(BENT, limit=0.6, **QUICK)
    steps = []
    sheet = sheet_of(
        BENT, progress=lambda *step: steps.append(step), title=TITLE_WITH_MARKUP, **QUICK
    )
    assert steps[0][1].startswith("Point 5 ") and steps == sorted(steps, key=lambda step: step[0])

    raw, levels = sheet.raw, np.linspace(-0.5, 0.5, 21)
    assert raw["thd_db"] == approx(decibels(0.3 / 16 / (1 - 0.9 / 16)), abs=0.02)
    assert raw["imd3_db"] == approx(decibels(0.225 / 16 / (1 - 0.675 / 16)), abs=0.02)
    line = np.polyfit(levels, levels - 0.3 * levels**3, 1)
    assert raw["inl_v"] == approx(abs(0.4625 / line[0] - 0.5), rel=0.002)
    assert sheet.corrected["thd_db"] < -80 and "power_w" in sheet.figures["not_measured"]
    # Only the timer makes any noise here, so these are no more than bounds.
    for key in ("peak_sinad_db", "dynamic_range_db", "noise_v", "jitter_s", "allan_deviation_ppm"):
        qualified = sheet.figures["qualifications"]["raw"][key]
        assert qualified["bound"] and qualified["limited_by"] == ["timer"]
    assert not sheet.figures["qualifications"]["raw"]["thd_db"]["limited_by"]

    page = Page(sheet.page)
    assert TITLE_WITH_MARKUP in page.text and "script" not in dict(page.tags)
    assert "simulated board" in page.text and "-34.0 dB" in page.text
    assert r"\$\textbackslash{}x\{ 100\%" in Path("out/figures.tex").read_text("utf-8")
    assert json.loads(Path("out/figures.json").read_text("utf-8"))["raw"] == raw
    with Path("out/figures.csv").open(newline="", encoding="utf-8") as file:
        errors = {line["key"]: line["raw_standard_error"] for line in csv.DictReader(file)}
    # A noise power from 1,000 Nyquist periods scatters by the root of 2 in 1,000.
    assert float(errors["peak_snr_db"]) == approx(4.34 * math.sqrt(2 / 1000), rel=0.1)

    sheet.page.write_text("my remarks")
    with pytest.raises(InputError, match="--force"):
        sheet_of(BENT, **QUICK)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["--lowest", "0.5"], 1, "no room"),
        (["--supply", "TCPIP::127.0.0.1::1::SOCKET"], 2, "together"),
        (["--supply", "TCPIP::127.0.0.1::1::SOCKET", "--supply-volts", "1"], 1, "--lowest 0"),
        (["--channel", "first"], 2, "numbers"),
        (["--generator-thd", "80"], 1, "below zero"),
        (["-o", "."], 1, "holds something else"),
    ],
)
def test_bad_input_is_refused_before_anything_is_opened(cli, words, status, cause):
    Path("notes.txt").write_text("mine")
    done = cli("datasheet", IAF, "--generator", "sim://", "--limit", "0.5", "-o", "out", *words)
    assert done.status == status and cause in done.err
    assert list(Path().iterdir()) == [Path("notes.txt")]


def test_runs_are_compared_only_where_they_are_alike(no_pictures):
    cubes = {"a": 0.1, "b": 0.2, "=c&amp;": 0.3}
    for name, cube in cubes.items():
        station.run_plan(small_plan(board=f"{IAF}&curve3={cube}", frequency=389), name)
    thd = [decibels(cube / 16 / (1 + 3 * cube / 16)) for cube in cubes.values()]
    comparison = station.compare_runs(list(cubes), "all")
    [record] = [
        line for line in comparison.figures if (line["version"], line["key"]) == ("raw", "thd_db")
    ]
    assert list(record["values"].values()) == approx(thd, abs=0.02)
    assert (record["mean"], record["deviation"]) == approx(
        (statistics.mean(thd), statistics.stdev(thd)), abs=0.02
    )
    assert all(name in Page(comparison.page).text for name in cubes)

    station.run_plan(small_plan(board=IAF, frequency=389, bandwidth=2000), "narrow")
    with pytest.warns(StationWarning, match="different bands"):
        assert not any(
            "mean" in line for line in station.compare_runs(["a", "narrow"], "all").figures
        )
    with pytest.raises(InputError, match="named twice"):
        station.compare_runs(["a", "b", "./a"], "all")


def test_a_spread_that_is_only_noise_is_not_passed_off_as_the_chips(no_pictures):
    def thd_line(names):
        table = station.compare_runs(names, "all").tables["Raw figures"]
        [line] = [cells for cells in table.lines if cells[0].text.startswith("THD")]
        return line, [text for text, mark in table.footnotes.items() if mark == line[-2].marks]

    for seed, cube in enumerate([0.1, 0.1, 0.1, 0.3]):
        plan = small_plan(f"&jitter=30n&curve3={cube}&seed={seed}", frequency=389)
        station.run_plan(plan, str(seed))
    line, [footnote] = thd_line(["0", "1", "2"])
    assert "uncertainty" in footnote
    for cell in line[1:4]:
        value, error = map(float, re.fullmatch(r"(.*) ± (.*) dB", cell.text).groups())
        assert value == approx(decibels(0.1 / 16.3), abs=4 * error)
    assert not thd_line(["0", "1", "3"])[1]


def test_a_rough_reading_of_the_current_shows_in_each_figure_that_rests_on_it(no_pictures):
    with SoftwareSupply("DP832", ohms=200).serving() as address:  # 10 mA, read to within 5 mA
        supply = {
            "conditions": {"vdd": 2},
            "instruments": {"vdd": {"address": address, "settle": 0}},
        }
        station.run_plan(small_plan(amplitude=[0.2, 0.5], **supply), "run")
    [chip] = figures_of_run(Path("run"))
    texts = {line[0].text: line[1].text for line in figure_table(chip).lines}
    assert texts["Power"] == "20 mW ± 50 %" and texts["Energy per event"].endswith("± 50 %")
    assert texts["Walden FoM"].endswith("± 50 %")
    assert texts["Schreier FoM, from SINAD"].endswith(f"± {10 * math.log10(1.5):.1f} dB")


def test_a_comparison_names_each_input_and_averages_no_unlike_circuits(no_pictures):
    for name, peak in (("iaf", 0.2), ("asdm", 0.3)):
        with station.connect(f"sim://{name}?clock=virtual") as connection:
            known = {"calibration": {"fitted": ["threshold"]}, "uncertainty": {"threshold": 1e-9}}
            profile = connection.profile.to_dict() | known
        keys = {"profile": profile, "amplitude": peak, "frequency": [389, 997]}
        station.run_plan(small_plan(board=f"sim://{name}?clock=virtual", **keys), name)
    with pytest.warns(StationWarning, match="different inputs"):
        comparison = station.compare_runs(["iaf", "asdm"], "both")
    assert "Frequency response at 200 mV or 300 mV" in Page(comparison.page).text
    [threshold] = [line for line in comparison.figures if line["key"] == "fitted_threshold"]
    assert threshold["values"] == approx({"iaf": 6e-5, "asdm": 3e-5}) and "mean" not in threshold


@pytest.mark.slow
def test_the_command_writes_a_page_that_stands_alone(cli, request, monkeypatch):
    sweep_coarsely(monkeypatch)
    command = "datasheet", BENT, "--generator", "sim://", "--limit", "0.5", "-o", "out"
    done = cli(*command)
    assert done.status == 0 and re.search(r"THD at full scale +-34\.0 dB +≤ -1\d\d", done.out)
    tags = Page("out/datasheet.html").tags
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == len(list(Path("out/plots").glob("*.pdf"))) == 9
    assert all(source.startswith("data:image/svg+xml") for source in images)
    assert all(Path("out", link["href"]).is_file() for tag, link in tags if tag == "a")
    assert b"/Type3" not in Path("out/plots/inl.pdf").read_bytes()
    with Path("out/plots/thd.csv").open(newline="", encoding="utf-8") as file:
        headings, mark, *lines = csv.reader(file)
    assert headings[1] == "THD, raw (dB)" and "imulated" in mark[0]
    assert [float(cell) for cell in lines[-1][:2]] == approx([0.5, -34.04], abs=0.02)

    request.getfixturevalue("no_pictures")
    again = cli(*command)
    assert (again.status, again.out) == (0, done.out) and "Nothing was recorded" in again.err


@pytest.mark.slow
def test_a_noisy_chip_on_one_supply_has_its_closed_forms(no_pictures, monkeypatch):
    threshold, drive, jitter, square, tau, band = 3e-5, 1.2, 30e-9, 0.05, 80e-6, 4000
    board = f"{IAF}&leak=0&threshold={threshold}&bias=0.3&input_centre=0.9&curve2={square}"
    lowest, put_out = [], SimulatedGenerator._put_out

    def spy(self, signal, volts):
        lowest.append(signal.offset - sum(row[1] for row in signal.rows))
        put_out(self, signal, volts)

    monkeypatch.setattr(SimulatedGenerator, "_put_out", spy)
    device = SoftwareSupply("2400", ohms=1e5)
    with device.serving() as address:
        supply = {"conditions": {"vdd": 1.8}, "instruments": {"vdd": address}}
        raw = sheet_of(f"{board}&jitter={jitter}", lowest=0.4, limit=1.4, settle=0, **supply).raw
    assert min(lowest) == approx(0.4) and not device.is_on and set(device.seen) == {(1, 1.8)}

    # A spike that is late adds a doublet, so the noise rises with the frequency.
    rate = drive / threshold
    noise = threshold * jitter * 2 * math.pi * band * math.sqrt(2 * rate * band / 3)
    assert raw["noise_v"] == approx(noise, rel=0.03)
    assert raw["noise_density_v_per_root_hz"] == approx(noise / math.sqrt(band), rel=0.03)
    assert raw["jitter_s"] == approx(math.sqrt(2) * jitter, rel=0.03)
    assert raw["allan_deviation_ppm"] == approx(1e6 * math.sqrt(3) * jitter / 0.01, rel=0.03)
    assert raw["thd_db"] == approx(decibels(square / 4), abs=0.2)
    assert raw["imd2_db"] == approx(decibels(square / 4), abs=0.2)
    peaks = np.geomspace(1e-3, 0.5, 10_000)
    sinad = -10 * np.log10(2 * noise**2 / peaks**2 + (square * peaks / 2) ** 2)
    overload = peaks[sinad >= sinad.max() - 3][-1]
    assert raw["peak_sinad_db"] == approx(sinad.max(), abs=0.2)
    assert raw["dynamic_range_db"] == approx(decibels(overload / noise / math.sqrt(2)), abs=0.2)
    power, bits = 1.8**2 / 1e5, (sinad.max() - 1.76) / 6.02
    assert (raw["power_w"], raw["energy_per_event_j"]) == approx(
        (power, power / rate), rel=0.01, abs=0
    )
    assert raw["walden_fom_j"] == approx(power / 2**bits / (2 * band), rel=0.03, abs=0)
    assert raw["schreier_fom_db"] == approx(sinad.max() + 10 * math.log10(band / power), abs=0.2)

    sweep_coarsely(monkeypatch)
    slow = sheet_of(f"{board}&input_tau={tau}", "slow", lowest=0.4, limit=1.4, **QUICK)
    assert slow.raw["upper_corner_hz"] == approx(1 / (2 * math.pi * tau), rel=0.01)
    assert slow.corrected["flatness_db"] < 0.01


@pytest.mark.slow
def test_an_unknown_chip_with_a_dead_channel_is_quoted_by_its_median(no_pictures, monkeypatch):
    sweep_coarsely(monkeypatch)
    board = f"{IAF}&channels=5&dead=1&curve3=0.1"
    with station.connect(board) as connection, pytest.warns(StationWarning, match="dead"):
        bench, connection.profile = connection.board.bench, None
        circuits = (
            replace(encoder, curve3=0.1 * (n + 1)) for n, encoder in enumerate(bench.true.channels)
        )
        bench.true = replace(bench.true, channels=tuple(circuits))
        options = {"channel": [0, 1, 2, 4], "bandwidth": 4000, "connection": connection}
        sheet = sheet_of(board, **options, **QUICK)
    thd = {str(n): decibels(0.1 * (n + 1) / (16 + 0.3 * (n + 1))) for n in (0, 2, 4)}
    channels = sheet.figures["channels"]
    assert {n: figures["raw"]["thd_db"] for n, figures in channels.items()} == approx(thd, abs=0.05)
    assert sheet.raw["thd_db"] == approx(thd["2"], abs=0.05)
    assert "Channel 1: It is dead" in Page(sheet.page).text
