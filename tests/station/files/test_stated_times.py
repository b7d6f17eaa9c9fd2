"""Times are used as a file states them: their place, their unit and their precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from station import Events, InputError, StationWarning
from station.files import load_points, load_second
from tests.captures import by
from tests.instruments import VOLTS, sheet, tdms, xlsx
from tests.station.files.test_headers import labview

pytestmark = pytest.mark.filterwarnings("error", "ignore:The column .* is taken as time")


def table(head, form, time):
    return head + "\n" + "".join(f"{t:{form}},{k % 7 / 4}\n" for k, t in enumerate(time))


@pytest.mark.parametrize("form", [".9f", "g", ".3e"])
@pytest.mark.parametrize("repeats", [2, 3])
@pytest.mark.parametrize("step", [1e-3, 2e-3, 2.5e-6])
def test_the_corners_of_a_staircase_stay(opened, form, repeats, step):
    time = np.append(0, np.repeat(np.arange(1, 12) * step, repeats))
    loaded = opened(table("time_s,input", form, time)).waveform().time
    assert_allclose(loaded, time, rtol=1e-12)


def test_corners_at_round_times_stay_although_a_grid_would_round_to_them(opened):
    time = [0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6, 6]
    assert opened(table("time_s,input", "d", time)).waveform().time.tolist() == time


def test_a_logger_that_was_once_a_digit_late_is_not_evened(opened):
    time = [10 * k + (k > 7) for k in range(20)]
    assert opened(table("dt = 10\ntime_s,v", "d", time)).waveform().time.tolist() == time


def test_columns_of_times_with_no_headings_keep_their_starts(opened):
    assert opened(PAIRS).waveform("2").time.tolist() == LATE


@pytest.mark.parametrize("head", ["Sample Interval,0.01\ntime,v", "dt = 1\ntime,v"])
def test_a_loggers_uneven_times_stay_whatever_step_it_states(opened, head):
    time = (np.arange(1, 200) * 0.01 + np.random.default_rng(0).uniform(0, 3e-4, 199)).round(6)
    assert_array_equal(opened(table(head, ".6f", time)).waveform().time, time)
    data = by(np.savez, time=time, v=np.sin(time), dt=0.01)
    assert_array_equal(opened(data).waveform().time, time)


@pytest.mark.parametrize("seed", range(40))
def test_no_time_moves_further_than_its_digits_allow(opened, seed):
    rng = np.random.default_rng(seed)
    step, jitter = rng.uniform(1e-4, 4.5e-4), rng.choice([0, 3e-4])
    true = np.sort(rng.uniform(-0.1, 1) + np.arange(900) * step + rng.normal(0, jitter, 900))
    loaded = opened(table("time_s,v", ".3f", true)).waveform().time
    assert np.abs(loaded - true.round(3)).max() <= 0.5001e-3
    if not jitter:
        assert_allclose(loaded, true, atol=0.1 * step)
        assert np.ptp(np.diff(loaded)) < 1e-9 * step


def test_rounded_times_are_evened_in_a_workbook_and_as_32_bit_floats(opened):
    true = 100 + np.arange(500) * 3.1e-6
    for data in (
        xlsx(a=sheet(["time_s", "v"], true.round(5), np.sin(true))),
        by(np.savez, time_s=true.astype("f4"), v=np.sin(true)),
    ):
        assert_allclose(opened(data).waveform().time, true, rtol=0, atol=2e-7)


# Channel A is sampled at the EARLY times, and channel B at the LATE ones.
EARLY = [0, 0.25, 0.5, 0.75]
LATE = [1.5, 1.75, 2, 2.25]
A = [0.5, 0.25, 0.75, 0.5]
B = [2.5, 2.25, 2.75, 2.5]
PAIRS = "".join(",".join(map(str, row)) + "\n" for row in zip(EARLY, A, LATE, B, strict=True))
BEGAN = np.datetime64("2024-01-02T03:04:05", "us")
QUARTER = {"wf_increment": 0.25}


def dates(seconds):
    return BEGAN + (np.array(seconds) * 1e6).astype("m8[us]")


def labview_with_two_clocks():
    head = labview("No", "ab", x0="0").replace("2.5E-4", "0.25")
    rows = "".join(f"\t{a}\t{b}\n" for a, b in zip(A, B, strict=True))
    return head.replace("10:00:00.5\t10:00:00.5", "10:00:00.5\t10:00:02.0") + rows


LATE_CHANNELS = {
    "numbered": "time1,a,time2,b\n" + PAIRS,
    "short": "t1,a,t2,b\n" + PAIRS,
    "lettered": "left time,a,right time,b\n" + PAIRS,
    "pandas": "t,a,t.1,b\n" + PAIRS,
    "by channel": "CH1 Time,a,CH2 Time,b\n" + PAIRS,
    "one under the other": "time,a,time,b\n"
    + "".join(f"{t},{a},,\n" for t, a in zip(EARLY, A, strict=True))
    + "".join(f",,{t},{b}\n" for t, b in zip(LATE, B, strict=True)),
    "dates": "time,a,time,b\n"
    + "".join(
        ",".join(map(str, row)) + "\n" for row in zip(dates(EARLY), A, dates(LATE), B, strict=True)
    ),
    "header": "XInc:,0.25,0.25\nXOrg:,0,1.5\na,b\n"
    + "".join(f"{a},{b}\n" for a, b in zip(A, B, strict=True)),
    "labview": labview_with_two_clocks(),
    "matlab": by(savemat, {"time_a_s": EARLY, "time_b_s": LATE, "a": A, "b": B}),
    "tdms starts": tdms(
        ("g", "a", np.tile(A, 2), {**QUARTER, "wf_start_time": dates(EARLY)[0]}),
        ("h", "b", np.tile(B, 2), {**QUARTER, "wf_start_time": dates(LATE)[0]}),
    ),
    "tdms dates": tdms(
        ("g", "t", dates(np.arange(8) / 4), {}),
        ("g", "a", np.tile(A, 2), {}),
        ("h", "t", dates(1.5 + np.arange(8) / 4), {}),
        ("h", "b", np.tile(B, 2), {}),
    ),
}


@pytest.mark.parametrize("name", LATE_CHANNELS)
def test_channels_that_start_at_different_times_keep_them(opened, name):
    capture = opened(LATE_CHANNELS[name])
    for channel, time, value in (("a", EARLY, A), ("b", LATE, B)):
        trace = capture.waveform(channel)[:4]
        assert (trace.time.tolist(), trace.value.tolist()) == (time, value)


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        ("Time (μs)", "gbk"),
        ("Time (μs)", "shift_jis"),
        ("Time [μs]", "big5"),
        ("Время (мкс)", "cp1251"),
        ("时间（毫秒）", "utf-8"),
        ("Time (Âµs)", "utf-8"),
        ("Time (jiffies)", "utf-8"),
        ("time_jiffies", "utf-8"),
        ("Zeit/Takte", "utf-8"),
        ("Millisekunden", "utf-8"),
        ("Minuten", "utf-8"),
        ("t (1e-6)", "utf-8"),
        ("timeTicks", "utf-8"),
        ("Zeitpunkt in Takten", "utf-8"),
        ("时间_毫秒", "utf-8"),
    ],
)
@pytest.mark.parametrize("more", ["", ",0.5"])
def test_an_unknown_unit_of_time_never_passes_for_seconds(saved, opened, heading, encoding, more):
    headings = f"{heading},v" if more else heading
    text = headings + "\n" + "".join(f"{k}.25{more}\n" for k in range(4))
    data = text.encode(encoding)
    with pytest.raises(InputError, match=r"no known unit.*--unit") as error:
        opened(data)
    assert ("UTF-8" in str(error.value)) == (encoding != "utf-8")
    assert opened(data, unit="us").span == pytest.approx((0.25e-6, 3.25e-6))
    if more:
        with pytest.raises(InputError, match="no known unit"):
            load_points(saved(data))


@pytest.mark.parametrize(
    "data",
    [
        "Sample Interval,2,Takte\nv\n0.5\n0.25\n0.75\n",
        "Sample Interval,2\nTime (Takte),v\n0,0.5\n2,0.25\n4,0.75\n",
        tdms(("g", "Time", np.arange(12) / 4, {"unit_string": "Takte"}), ("g", "a", VOLTS, {})),
    ],
    ids=["setting", "beside a period", "tdms"],
)
def test_an_unknown_unit_elsewhere_is_named_too(opened, data):
    with pytest.raises(InputError, match="Takte"):
        opened(data)


@pytest.mark.parametrize("name", ["t_spikes", "time_left", "t_a", "spike_times_ch2", "neuron (3)"])
def test_a_name_that_tells_lists_apart_is_no_unit(opened, name):
    assert opened(by(np.savez, **{name: [0.25, 0.75]})).events.times.tolist() == [0.25, 0.75]


def test_a_unit_in_a_comment_is_used(opened):
    assert_allclose(opened("# units: ms\n0.5\n1.25\n").events.times, [0.5e-3, 1.25e-3])


SPIKES = np.cumsum(np.random.default_rng(1).uniform(40e-6, 90e-6, 300))


@pytest.mark.parametrize("save", [np.save, lambda file, t: savemat(file, {"t": t}), np.savetxt])
def test_32_bit_times_are_named_and_their_spacing_is_the_tick(opened, save):
    single = (100 + SPIKES).astype("f4")
    with pytest.warns(StationWarning, match="32-bit floats.*7.6 µs"):
        events = opened(by(save, single)).events
    assert_array_equal(events.times, single)
    assert events.tick == 2.0**-17


def test_the_last_decimal_of_printed_times_is_the_tick(opened):
    events = opened("time_ms\n" + "".join(f"{t * 1e3:.4f}\n" for t in SPIKES)).events
    assert events.tick == 1e-7
    assert_array_equal(events.ticks, np.rint(SPIKES * 1e7))


@pytest.mark.parametrize(("bits", "first"), [(16, 100), (24, 2**24 - 9000), (32, 2**32 - 5)])
def test_a_counter_that_wrapped_is_not_to_be_sorted(opened, bits, first):
    counts = (first + np.cumsum([0, *np.random.default_rng(0).integers(900, 4000, 200)])) % 2**bits
    for read in (
        lambda: opened("".join(f"{count}\n" for count in counts), unit="us"),
        lambda: Events.from_ticks(counts, 1e-6),
    ):
        with pytest.raises(InputError, match="counter wraps") as error:
            read()
        assert "Sort" not in str(error.value)


@pytest.mark.parametrize("times", [[1, 2, 4, 3, 5, 6], [6, 5, 4, 3], [4, 1, 6, 2, 5, 3]])
def test_shuffled_times_are_to_be_sorted(times):
    with pytest.raises(InputError, match="Sort them"):
        Events.from_times(times)


def test_no_option_is_offered_for_a_file_to_which_none_applies(saved):
    with pytest.raises(InputError, match=r"counts with no unit.*time_us,input") as error:
        load_second(saved("0 0.5\n20 0.25\n40 0.75\n"))
    assert "--" not in str(error.value).partition("capture.dat")[2]


MICROS = np.cumsum(np.random.default_rng(3).integers(2000, 9000, 60))


@pytest.mark.parametrize(
    "prefix", ["09:41:10.033 -> ", "09:41:10 -> ", "09:41:10.033 > ", "[2024-01-02 09:41:10.033] "]
)
@pytest.mark.parametrize("form", ["{t}", "{t},{sign}"])
def test_a_serial_monitors_clock_is_left_out(opened, prefix, form):
    lines = [form.format(t=t, sign=(-1) ** k) for k, t in enumerate(MICROS)]
    events = opened("".join(f"{prefix}{line}\r\n" for line in ["Ready", *lines]), unit="us").events
    assert_array_equal(events.ticks, MICROS)


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("", "{t} {dt} {n}"),
        ("", "{n},{t},{dt}"),
        ("", "{t}\t{n}"),
        ("", "{t},{ms:.2f}"),
        ("micros,delta,n\n", "{t},{dt},{n}"),
        ("count,time_us,interval_us\n", "{n},{t},{dt}"),
    ],
)
@pytest.mark.parametrize("lost", [[], [20]])
def test_a_log_with_intervals_or_a_count_gives_its_events_and_its_losses(opened, head, form, lost):
    steps = np.diff(MICROS, prepend=0)
    kept = np.delete(np.arange(len(MICROS)), lost)
    lines = (form.format(t=MICROS[k], dt=steps[k], ms=steps[k] / 1e3, n=k + 1) for k in kept)
    events = opened(head + "\n".join(lines) + "\n", unit="us").events
    assert_array_equal(events.ticks, MICROS[kept])
    assert [gap.index for gap in events.gaps] == lost


def test_a_signal_near_the_size_of_its_steps_is_no_log(opened):
    values = np.random.default_rng(0).integers(2000, 9000, len(MICROS))
    text = "time_us,adc\n" + "".join(f"{t},{v}\n" for t, v in zip(MICROS, values, strict=True))
    assert_array_equal(opened(text).waveform().value, values)


@pytest.mark.parametrize("heading", ["Time (ms) since start", "Time [ms] - Plot 0", "Время, мс"])
def test_a_unit_of_time_is_used_wherever_it_is_set_off(opened, heading):
    trace = opened(f"{heading};v\n0.5;2\n1.5;3\n").waveform()
    assert_allclose(trace.time, [0.5e-3, 1.5e-3])


@pytest.mark.parametrize("heading", ["msSinceStart", "ms_time", "Elapsed hours"])
def test_a_known_unit_in_an_odd_place_is_not_called_unknown(opened, heading):
    with pytest.raises(InputError, match=r"may be the times' unit or a name.*--unit"):
        opened(f"{heading},v\n0.5,2\n1.5,3\n")


@pytest.mark.parametrize("options", [{}, {"unit": "us"}])
@pytest.mark.parametrize(
    ("head", "form"), [("", "{n} {t}"), ("", "{n},{t},{sign}"), (",0\n", "{n},{t}.5")]
)
def test_a_count_before_unnamed_times_is_not_taken_for_the_times(opened, head, form, options):
    lines = (form.format(n=n, t=t, sign=(-1) ** n) for n, t in enumerate(MICROS))
    with pytest.raises(InputError, match=r"either may hold the times.*count and time_s"):
        opened(head + "\n".join(lines) + "\n", **options)


def test_a_heading_or_a_rate_settles_a_count_before_a_rising_column(opened):
    rows = "".join(f"{n} {t}\n" for n, t in enumerate(MICROS))
    assert_array_equal(opened("count time_us\n" + rows).events.ticks, MICROS)
    assert_array_equal(opened("time_s value\n" + rows).waveform().value, MICROS)
    assert_array_equal(opened(rows, sample_rate=10).waveform().value, MICROS)


@pytest.mark.parametrize("cell", ["about 0.1", "~0.1", "0.1?", "0.1s", "ca. 0.1 s"])
@pytest.mark.parametrize("more", ["", ",2.5", " 2.5"])
def test_a_spoiled_first_cell_does_not_pass_for_a_heading(opened, cell, more):
    with pytest.raises(InputError, match="Line 1 has"):
        opened("".join(f"{time}{more}\n" for time in (cell, 0.25, 0.5, 0.75)))


@pytest.mark.parametrize("title", ["Firmware v0.1", "Logger 2.1", "Channel 0", "Run 2024"])
def test_a_title_with_a_number_is_no_spoiled_cell(opened, title):
    assert opened(f"{title}\n0.25\n0.5\n0.75\n").events.times.tolist() == [0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.0,0.5\n0.25,0.75\n0.5,0.25\n",
        "0,1,2\n0.25,0.5,0.5\n0.5,0.75,0.5\n0.75,0.25,0.5\n",
    ],
)
def test_the_numbers_that_pandas_gives_columns_do_not_pass_for_a_row(opened, text):
    with pytest.raises(InputError, match=r"Line 1 .* pandas"):
        opened(text)


def test_a_first_row_of_0_and_1_that_is_in_step_is_read(opened):
    assert opened("0,1\n0.25,0.9\n0.5,0.7\n0.75,0.4\n").waveform().value[0] == 1
