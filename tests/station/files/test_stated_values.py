"""Values are used as a file states them: none is made up, guessed at or lost."""

import errno
import struct
import tempfile
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from station import InputError, Waveform
from station.files import load, load_points, read_columns
from station.files.formats import archives, excel, rigol
from tests.captures import by
from tests.instruments import sheet, xlsx
from tests.station.files.test_headers import YOKOGAWA
from tests.station.files.test_instruments import FORMS

pytestmark = pytest.mark.filterwarnings("error")

TIME = np.arange(12) / 4
HOLED = np.where((TIME > 1) & (TIME < 2), np.nan, np.sin(TIME).round(3))


def holed(form, empty):
    """Return rows of the format ``form``, with ``empty`` for each missing value."""
    cells = [empty if np.isnan(value) else value for value in HOLED]
    return "".join(form.format(t=t, v=v) + "\n" for t, v in zip(TIME, cells, strict=True))


HOLES = {
    "empty": "time_s,v\n" + holed("{t},{v}", ""),
    "words": "time_s;v\n" + holed("{t};{v}", "#N/A"),
    "beside another": "time_s,v,w\n" + holed("{t},{v},0.5", ""),
    "no times": "# dt = 0.25\nv\n" + holed("{v}", "NaN"),
    "maker": YOKOGAWA + holed("{t},{v},0.5", ""),
    "arrays": by(np.savez, time_s=TIME, v=HOLED),
    "workbook": xlsx(
        a={
            place: cell
            for place, cell in sheet(["time_s", "v"], TIME, HOLED).items()
            if str(cell) != "nan"
        }
    ),
}


@pytest.mark.parametrize("name", HOLES)
def test_a_missing_value_keeps_its_row_and_is_not_valid(opened, name):
    capture = opened(HOLES[name])
    trace = capture.waveform(capture.channels[0].name)
    assert_array_equal(trace.time, TIME)
    assert_array_equal(trace.value, HOLED)
    assert trace.invalid_spans() == [(1.25, 1.75)]


def test_an_empty_line_among_rows_with_no_times_is_refused(opened):
    with pytest.raises(InputError, match=r"Line 7 is empty.*NaN"):
        opened("v\n" + holed("{v}", ""), sample_rate=4)
    with pytest.raises(InputError, match="Line 3 is empty"):
        opened("0.5\n0.25\n\n0.75\n", intervals=True)
    assert len(opened("v\n\n0.5\n\n0.25\n\n0.75\n\n\n", sample_rate=4).waveform()) == 3


@pytest.mark.parametrize("head", ["", "input\n"])
@pytest.mark.parametrize("cell", ["NaN", "n/a", "#N/A"])
def test_a_missing_first_sample_is_no_heading_and_moves_no_time(opened, head, cell):
    trace = opened(f"{head}{cell}\n0.5\n0.25\n0.75\n", sample_rate=4).waveform()
    assert trace.time.tolist() == [0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s a b\n0.25 3 4\n0.5 4\n0.75 3 4\n", "Line 3 has 2 cells.*NaN"),
        ("time_us\n1,002,500\n2,004,750\n", "Line 2 has more cells"),
        ("NaN\n0.25\n0.5\n", "no time in line 1"),
        ("#DIV/0!\n0.25\n0.5\n", "Line 1 has '#DIV/0!'"),
        ("input\nabout 0.1\n0.25\n0.5\n", "Line 2 has .*'about 0.1'"),
        ("time_s,a,CH2 (V)\n0.25,0.5,2 V\n0.5,0.75,3 V\n", "Line 2 has '2 V'"),
    ],
)
def test_a_spoiled_cell_is_named_and_not_passed_over(opened, text, message):
    with pytest.raises(InputError, match=message):
        opened(text)


def test_a_channels_name_is_one_in_any_form_of_unicode(opened):
    capture = opened("time_s,channel\n0.25,B\u00fcro\n0.5,Bu\u0308ro\n")
    assert [(channel.name, channel.count) for channel in capture.channels] == [("Büro", 2)]


def test_a_slower_channel_has_no_holes(opened):
    text = "time_s,fast,slow\n" + "".join(f"{k},0.5,{'' if k % 3 else k}\n" for k in range(10))
    slow = opened(text).waveform("slow")
    assert slow.time.tolist() == [0, 3, 6, 9] and slow.valid.all()


def test_a_hole_in_a_pins_trace_is_a_gap_in_its_events(opened):
    pin = np.tile([0.0] * 5 + [3.3] * 5, 10)
    pin[43:58] = np.nan
    events = opened(by(np.savez, time_s=np.arange(100.0), pin=pin)).events
    assert_allclose(events.times, [t - 0.5 for t in range(5, 100, 5) if not 43 <= t <= 58])
    assert [(gap.index, gap.cause) for gap in events.gaps] == [(8, "samples are missing")]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("tallest", [1, 30])
def test_every_spike_that_passes_a_given_level_counts(opened, sign, noise, tallest):
    rng = np.random.default_rng(0)
    heights = np.append(rng.choice([0.35, 0.4, 0.6, 1], 59), tallest)
    spikes = np.outer(heights, np.exp(-0.5 * (np.arange(-20, 20) / 3) ** 2)).ravel()
    value = sign * (spikes + rng.normal(0, noise, len(spikes)))
    data = by(np.savez, time_s=np.arange(len(value)) * 1e-4, v=value)
    events = opened(data, level=sign * 0.3).events
    assert events.polarity.tolist() == [sign, -sign] * 60
    assert_allclose(events.times.reshape(-1, 2).mean(1), np.arange(20, 2400, 40) * 1e-4, atol=1e-4)


@pytest.mark.parametrize("level", [0, 0.5, -0.7])
@pytest.mark.parametrize("smoothed", [1, 8])
def test_noise_on_a_slow_slope_makes_no_more_crossings_of_a_given_level(opened, level, smoothed):
    time = np.arange(20_000) / 1000
    noise = np.convolve(np.random.default_rng(1).normal(size=len(time)), np.ones(smoothed), "same")
    value = np.cos(2 * np.pi * time) + 0.015 * noise / noise.std()
    events = opened(by(np.savez, time_s=time, v=value), level=level).events
    phase = np.arccos(level) / (2 * np.pi)
    assert_allclose(
        events.times, np.add.outer(np.arange(20), [phase, 1 - phase]).ravel(), atol=0.01
    )


@pytest.mark.parametrize(
    "text",
    [
        "time_us\n1,250\n2,500\n",
        "time_us\tv\n1,250\t1\n2,500\t2\n",
        "time_us;v\n1,250;1\n2,500;2\n",
        "time_us;v\n1.250;1\n2.500;2\n",
        'time_us,v\n"1,250",1\n"2,500",2\n',
        "time_us\tv\n1\t998\n2\t1.250\n",
        "time_us;v\n" + "".join(f"{k};2\n" for k in range(600)) + "1,250;2\n",
        xlsx(a=sheet(["time_us"], ["1,250", "2,500"])),
    ],
    ids=range(8),
)
def test_a_separator_that_can_be_read_in_two_ways_is_refused(opened, text):
    with pytest.raises(InputError, match=r"'1[.,]250'.*decimals or thousands"):
        opened(text)


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("1,250;0,5\n2,500;2", [1.25, 2.5]),
        ("1.250;0,5\n2.500;2", [1250, 2500]),
        ("1,250;0.5\n2,500;2", [1250, 2500]),
        ("1.250;3\n1.002.500;2", [1250, 1002500]),
        ("1,250;3\n1,002,500;2", [1250, 1002500]),
        ("0.750;0,5\n1.250;2", [0.75, 1.25]),
    ],
)
def test_another_number_settles_what_a_separator_means(opened, rows, times):
    assert opened(f"time_s;v\n{rows}\n").waveform().time.tolist() == times


@pytest.mark.parametrize(
    "text",
    [
        "# Sample rate: 1,000 Hz\n0.5\n0.25\n0.75\n",
        "Sample Rate,1,000\ninput\n0.5\n0.25\n0.75\n",
        "Sample Rate;1.000\ninput\n0,5\n0,25\n0,75\n",
    ],
)
def test_a_setting_that_can_be_read_in_two_ways_is_refused(opened, text):
    with pytest.raises(InputError, match="--sample-rate"):
        opened(text)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(
            ("time_s\n0.5\n0.75\n", encoding)
            for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("time_s,channel\n0.5,Tür\n0.75,Tär\n", "cp1252"),
        ("time_s,out (μV)\n0.5,3\n0.75,4\n", "gbk"),
        ("time_us\n500\n1\u00a0500\n", "cp1252"),
    ],
)
def test_text_that_matters_and_is_not_utf8_is_refused_by_name(opened, text, encoding):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        opened(text.encode(encoding))


def test_a_named_column_in_an_unknown_unit_is_refused(saved):
    with pytest.raises(InputError, match="'rpm'"):
        read_columns(saved("input,rate\n(V),(rpm)\n0.5,30\n1.5,60\n"), ["input_v", "rate_hz"])


def test_a_workbooks_cells_are_read_as_they_are_typed(opened, monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", None)
    time, values = [1.125, 2.25, 3.375, 4.5], [1 / 3, "0,25", 1e-20, 1.234]
    cells = {"A1": "Run 7"} | sheet(["time_s"], time, top=3)
    cells |= {f"B{row}": cell for row, cell in enumerate(["v", *values], 3)}
    trace = opened(xlsx(a=cells)).waveform()
    assert (trace.time.tolist(), trace.value.tolist()) == (time, [1 / 3, 0.25, 1e-20, 1.234])
    with pytest.raises(InputError, match="Line 5 has 'oops'"):
        opened(xlsx(a=cells | {"B5": "oops"}))


def test_a_workbook_with_a_csvs_lines_in_one_column(opened):
    trace = opened(xlsx(a=sheet(["time_s,v"], ["0.5,1.5", "0.75,2.5"]))).waveform()
    assert (trace.time.tolist(), trace.value.tolist()) == ([0.5, 0.75], [1.5, 2.5])


def test_a_wav_with_many_invalid_stretches(tmp_path):
    valid = np.arange(100_000) % 3 > 0
    Waveform(np.arange(100_000.0), np.zeros(100_000), valid).save(tmp_path / "a.wav")
    assert_array_equal(load(tmp_path / "a.wav").waveform().valid, valid)


def test_a_wav_that_states_no_size(opened):
    data = bytearray(by(wavfile.write, 8000, np.array([[0, 16384], [-16384, 8192]], "i2")))
    struct.pack_into("<I", data, 4, 0)
    struct.pack_into("<I", data, 40, 0)
    assert opened(bytes(data)).waveform("0,1").value.tolist() == [[0, 0.5], [-0.5, 0.25]]


@pytest.mark.parametrize(
    "error", [DeprecationWarning(), MemoryError(), ImportError(), KeyboardInterrupt()], ids=repr
)
def test_a_failure_within_a_library_that_is_not_the_files_is_no_damage(opened, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(zipfile.ZipFile, "_RealGetContents", fail)
    with pytest.raises(type(error)):
        opened(FORMS["xlsx"][0])


def test_a_failing_disk_is_no_damage(opened, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(zipfile.ZipFile, "_RealGetContents", fail)
    with pytest.raises(InputError, match=r"Cannot read .* Input/output error"):
        opened(FORMS["xlsx"][0])


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    ("module", "name", "data"),
    [
        (excel, "CalamineWorkbook", FORMS["xlsx"][0]),
        (rigol, "_add_channel", FORMS["rigol wfm"][0]),
        (archives, "contents_of_arrays", HOLES["arrays"]),
    ],
    ids=["xlsx", "rigol", "npz"],
)
def test_a_fault_of_our_own_is_no_damage(opened, monkeypatch, module, name, data):
    monkeypatch.setattr(module, name, None)
    with pytest.raises((TypeError, AttributeError)):
        opened(data)


@pytest.mark.parametrize(
    ("heading", "volts"),
    [
        *(
            (heading, 1e-3)
            for heading in ("U (mV) avg", "U [mV] - Plot 0", "U (mVDC)", "U (mV rms)")
        ),
        *(
            (heading, 1e-3)
            for heading in ("mV_ch1", "ch1_mV_raw", "voltageMv", "Напряжение, мВ", "CH1mV")
        ),
        *(
            (heading, 1)
            for heading in ("sine_100mV", "sine 100 mV peak", "uv_sensor", "slope mV/div")
        ),
        ("sine_100mV_uV", 1e-6),
        ("U [uV] (filtered)", 1e-6),
    ],
)
def test_a_prefix_of_volts_is_used_wherever_it_is_the_columns_unit(opened, heading, volts):
    trace = opened(f"time_s;{heading}\n0.5;2\n1.5;3\n").waveform()
    assert_allclose(trace.value, [2 * volts, 3 * volts])


@pytest.mark.parametrize(
    "text",
    [
        "time_s,v\n0.25,2.5 mV\n0.5,3.5 mV\n",
        "time_s,value,unit\n0.25,1.5,V\n0.5,900,mV\n",
        "0.25 ms 2.5\n0.5 ms 3.5\n",
        "0.25 ms\n0.5 ms\n",
    ],
)
def test_a_unit_beside_each_number_is_not_passed_over(opened, text):
    with pytest.raises(InputError, match=r"'(2.5 mV|mV|ms)'.* in the heading"):
        opened(text)


@pytest.mark.parametrize(("heading", "unit", "volts"), [("v", "V", 1), ("v_mV", "mV", 1e-3)])
def test_a_column_of_units_may_agree_with_the_heading(opened, heading, unit, volts):
    trace = opened(f"time_s,{heading},unit\n0.25,2,{unit}\n0.5,3,{unit}\n").waveform()
    assert_allclose(trace.value, [2 * volts, 3 * volts])


def test_validity_in_words_is_used_or_refused(saved):
    text = "time_s,value,valid\n0.25,2,True\n0.5,3,FALSE\n0.75,4,True\n"
    for trace in load(saved(text)).waveform(), load_points(saved(text)):
        assert trace.valid.tolist() == [True, False, True]
    with pytest.raises(InputError, match="line 3 is 'FALSCH'"):
        load(saved(text.replace("FALSE", "FALSCH")))
