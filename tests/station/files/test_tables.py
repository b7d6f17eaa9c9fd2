"""Tables as people save them, and tables that are ambiguous or no captures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from station import InputError, StationWarning
from station.files import load, load_points, read_columns
from station.files.contents import MAX_LINE

TIMES = [0.00125, 0.0025, 0.004, 0.0105, 0.25, 1.5]
SIGNS = [1, -1, 1, -1, 1, -1]
UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "cp1250"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from([[], ["Messung 3, Kanal 2"], ["Run 7", ""], ["# by hand"], ["2024"]]),
    case=st.sampled_from([str, str.title, lambda text: text.upper().replace("\u039c", "µ")]),
    unit=st.sampled_from(list(UNITS)),
    heading=st.sampled_from(["time_{}", "time ({})", "time [{}]", "time/{}", "row"]),
    empty=st.integers(0, 6),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(
    opened, encoding, end, marks, quote, title, case, unit, heading, empty
):
    delimiter, decimal = marks
    head = [["time", "polarity"], [unit, ""]] if heading == "row" else [[heading, "polarity"]]
    table = [[case(cell.format(unit)).replace("\u039c", "µ") for cell in row] for row in head]
    for time, sign in zip(TIMES, SIGNS, strict=True):
        table.append([f"{time * UNITS[unit]:.12g}".replace(".", decimal), str(sign)])
    table.insert(len(head) + empty, ["", ""])
    lines = title + [delimiter.join(quote + cell + quote for cell in row) for row in table]
    events = opened(end.join(lines).encode(encoding)).events
    assert_allclose(events.times, TIMES, rtol=1e-12)
    assert events.polarity.tolist() == SIGNS


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("0.5\n1.5\n2.25\n", {}, [0.5, 1.5, 2.25]),
        ("0,5\n0,75\n2,025\n", {}, [0.5, 0.75, 2.025]),
        ("0.5, 1.5, 2.25, 3, 4.5, 6", {}, [0.5, 1.5, 2.25, 3, 4.5, 6]),
        ("spike times\n0.5\n1.5\n", {}, [0.5, 1.5]),
        ("0.5;1.5;2;3;4;5;", {}, [0.5, 1.5, 2, 3, 4, 5]),
        ("time_s,polarity\n0.5,1.0\n# pause\n1.5,-1.0\n# end", {}, [0.5, 1.5]),
        ("time_s\n1\n2\n4\n", {}, [1, 2, 4]),
        ("index,time_s,note\n1,0.5,first\n2,1.5,\n", {}, [0.5, 1.5]),
        ("500\n1500\n", {"unit": "µs"}, [5e-4, 15e-4]),
        ("time_s\n0.5\n1.5\n", {"unit": "ms"}, [5e-4, 15e-4]),
        ("ticks\n16\n48\n", {"unit": "62.5n"}, [1e-6, 3e-6]),
        ("sample\n16\n48\n", {"sample_rate": 16e6}, [1e-6, 3e-6]),
        ("16\n48\n50\n", {"sample_rate": 16e6}, [1e-6, 3e-6, 3.125e-6]),
        ("0.5\n0.25\n1.0\n", {"intervals": True}, [0, 0.5, 0.75, 1.75]),
        ("isi_ms\n5\n2\n", {"intervals": True}, [0, 0.005, 0.007]),
        ("dt,polarity\n5,1\n2,-1\n", {"intervals": True, "unit": "ms"}, [0.005, 0.007]),
        ('time_us\n"1,500.5"\n"2,000"\n', {}, [1500.5e-6, 2e-3]),
    ],
)
def test_times_in_their_plain_forms(opened, text, options, times):
    assert_allclose(opened(text, **options).events.times, times, rtol=1e-14)


def test_polarity_channel_and_gaps_in_words_or_numbers(opened):
    text = "Channel,Time_s,Polarity,Gap_Before\n1,0.1,Rising,FALSE\n1,0.3,falling,TRUE\n0,0.2,+1,\n"
    events = opened(text).events
    assert_allclose(events.times, [0.1, 0.2, 0.3])
    assert events.polarity.tolist() == [1, 1, -1]
    assert events.channel.tolist() == [1, 0, 1]
    assert events.gap_before.tolist() == [False, False, True]


def test_signs_need_no_heading(opened):
    assert opened("0.1,1\n0.25,-1\n0.3,1\n").events.polarity.tolist() == [1, -1, 1]


def test_a_column_for_each_channel_may_end_early(opened):
    capture = opened("left_ms,right_ms\n1,1.5\n2,2.5\n,4\n")
    assert [(channel.name, channel.count) for channel in capture.channels] == [
        ("left_ms", 2),
        ("right_ms", 3),
    ]


def test_a_wall_clocks_nanoseconds_are_kept(opened):
    events = opened("time_s\n1700000000.000000001\n1700000000.25\n1700000000.250000007\n").events
    assert np.diff(events.ticks).tolist() == [249_999_999, 7]
    assert events.tick == 1e-9


def test_samples_with_no_times_take_a_rate(opened):
    waveform = opened("0.5\n-0.25\n0.75\n0.1\n", sample_rate=4).waveform()
    assert waveform.time.tolist() == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\ufeff", "empty"),
        ("# nothing\n\n", "no data"),
        ("time_s,polarity\n", "no data under"),
        ("Dear all,\nthe board works.\n", "no rows of numbers"),
        ("time_s\n0.1\n# remark\n0.3\n0.2\n", r"out of order.*line 5"),
        ("0.3\n0.1\n0.4\n0.2\n", "--intervals.*--sample-rate"),
        ("time_s,channel\n0.1,0\n0.3,1\n0.2,1\n", r"out of order.*line 4"),
        ("time_s\n0.1\n0.2\noops\n", "Line 4 has 'oops'"),
        ("time_s\n0.1\nnan\n0.3\n", "no time in line 3"),
        ("time_s,polarity\n0.1,1\n,-1\n0.3,1\n", "no time in line 3"),
        ("time_s,polarity\n0.1,1\n0.2,0\n", r"polarity in line 3 is 0"),
        ("time_s,polarity\n0.1,1\n0.2,-1\n0.3", r"polarity in line 4 is empty"),
        ("time_s,channel\n0.1,0\n0.2,0.5\n", r"channel in line 3 is 0.5"),
        ("time_s,v\n0.1,1\n0.2,2\n0.3,1,7\n0.4,2\n", "Line 4 has 3 cells"),
        ("6700\n9900\n13900\n", r"no unit.*line 2.*--unit"),
        ("0,0.25\n1,0.5\n2,0.1\n", "--sample-rate"),
        ("X,CH1\nSequence,Volt\n0,0.25\n1,0.5\n", "--sample-rate"),
        ("0.3,0.2\n0.1,0.5\n0.2,0.4\n", "no time base.*--sample-rate"),
        ("volts\n0.1\n0.2\n0.3\n", "no times.*--sample-rate"),
        ("interval_s\n0.1\n0.2\n", "--intervals"),
        ("time_s,polarity\n0,001,1\n0,002,-1\n", "Line 2 has more cells.*semicolons"),
        ("time_s\n0.1\n# fine\n#DIV/0!\n0.3\n", "Line 4 has '#DIV/0!'"),
        ("time_s,volts\n0.1,(0.5)\n0.2,(0.2)\n0.3,0.1\n", "Line 2 has '.0.5.'"),
        ("0.1,0\n0.25,2\n0.3,1\n", "channels or samples"),
        ("time_s,volts\n0.1,\n0.2,\n", "'volts' has no values"),
        ("time,polarity\n1 ms,1\n2 ms,-1\n", "'1 ms' in the place of a time in line 2"),
        ("0,1,0,0\n1,0,0,1\n0,0,1,0\n", "only 0 and 1"),
        ("v1\tV(out)\n0\t0.1\n0.5\t0.7\n", "sweep"),
        ("vbias\tV(out)\tI(R1)\n0\t0.1\t0\n0.5\t0.7\t0.1\n", "sweep"),
        ("Index   v-sweep  v(out)\n0\t0.0\t0.1\n1\t0.5\t0.7\n", "sweep"),
        ("Frequency (Hz),Gain (dB)\n10,0.1\n100,-3\n", "sweep"),
        ("input_v,rate_hz\n-0.5,100\n0.5,300\n", "sweep"),
        ("time\tV(a)\nStep Information: 1\n0\t1\n.5\t2\nStep Information: 2\n0\t1\n", "one step"),
        ("Time [s],Value,Parity Error,Framing Error\n0.1,0x55,,\n0.2,0x41,,\n", "protocol"),
        ("Time [s],Value,Parity Error,Framing Error\n0.1,85,,\n0.2,65,,\n", "protocol"),
        ("Time [s],Packet ID,MOSI,MISO\n0.1,0,12,255\n0.2,0,13,255\n", "protocol"),
        ('name,type,start_time,duration,"data"\n"UART","data",0.1,8e-5,0x55\n', "protocol"),
        ("Title: a\nPlotname: DC\nVariables:\n\t0\tv(v-sweep)\tvoltage\nValues:\n", "transient"),
        ("Title: a\nPlotname: Transient\nVariables:\n\t0\ttime\ttime\nBinary:\n", "no real signal"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (b"\x80\x04\x95", "pickle"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_refusal_names_the_cause_and_the_mend(opened, text, message):
    with pytest.raises(InputError, match=message) as error:
        opened(text)
    assert "capture.dat" in str(error.value)
    assert "\n" not in str(error.value)


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="folder"):
        load(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        load(tmp_path / "missing.csv")


def test_an_endless_line_and_countless_columns_are_refused(opened):
    with pytest.raises(InputError, match="longer than the limit"):
        opened("time_s\n0.5\n" + "1" * (MAX_LINE + 100_000))
    with pytest.raises(InputError, match="columns, and the limit"):
        opened("time_s" + ",v" * 2000 + "\n0.5" + ",1" * 2000)


def test_a_guess_is_never_silent(opened):
    with pytest.warns(StationWarning, match="'Aika' is taken as time"):
        opened("Aika,Kanava\n0.1,0.5\n0.2,0.7\n")
    with pytest.warns(StationWarning, match="not read: 'width'"):
        opened("time_s,polarity,width\n0.1,1,0.5\n0.2,-1,0.7\n")


def test_points_are_sorted_and_keep_repeats(saved):
    path = saved("time value error tel\n3 0.5 1 k\n1 0.25 1 k\n1 0.75 2 j\n2 nan 1 j\n")
    with pytest.warns(StationWarning, match="left out: 1, from line 5"):
        points = load_points(path, "value")
    assert points.time.tolist() == [1, 1, 3]
    assert points.value.tolist() == [0.25, 0.75, 0.5]


def test_named_columns_come_in_si_units(saved):
    path = saved("DC table\nRate (kHz);Input (mV);Duty (%)\n1,5;-250;40\n2,5;250;60\n")
    columns = read_columns(path, ["input_v", "rate_hz"], ["duty", "other"])
    assert {name: values.tolist() for name, values in columns.items()} == {
        "input_v": [-0.25, 0.25],
        "rate_hz": [1500, 2500],
        "duty": [0.4, 0.6],
    }
    with pytest.raises(InputError, match="no column 'time_s'"):
        read_columns(path, ["time_s"])
    with pytest.raises(InputError, match="under 'rate_hz' in line 3"):
        read_columns(saved("input_v,rate_hz\n0,5\n1,\n"), ["input_v", "rate_hz"])


@pytest.mark.parametrize("cell", ["#DIV/0!", "(1.0)", "", "NaN"])
def test_a_damaged_first_row_is_named_and_not_taken_for_the_header(saved, cell):
    path = saved(f"input_v,rate_hz\n{cell},5\n{cell},6\n0,7\n1,8\n2,9\n")
    with pytest.raises(InputError, match=r"(?i)line 2"):
        read_columns(path, ["input_v", "rate_hz"])


def test_a_sample_rate_with_no_column_of_samples_is_refused(opened):
    with pytest.raises(InputError, match="no column of samples"):
        opened("polarity\n1\n-1\n1\n", sample_rate=1e3)
