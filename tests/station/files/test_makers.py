"""One small signal, in the form in which each maker's program would save it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from station import InputError, StationWarning

TIME = np.arange(-3, 9) * 2.5e-4
A = np.array([0.12, 0.5, 1.25, 3.2, 3.28, -0.04, 0.75, 2.0, -1.5, 0.25, 0.5, 1.75])
B = -A[::-1]


def rows(pattern):
    """Return a line in the format ``pattern`` for each sample of the signals A and B."""
    return "".join(
        pattern.format(i=i, j=i + 7, t=t, ms=t * 1e3, a=a, b=b, mv=b * 1e3) + "\n"
        for i, (t, a, b) in enumerate(zip(TIME, A, B, strict=True))
    )


def beside(source, value):
    """Return Tektronix's lines, which have the header in the columns left of the data."""
    settings = [
        '"Record Length",12,"Points"',
        '"Sample Interval",2.5e-4,s',
        '"Trigger Point",3,"Samples"',
        ",,",
        f"Source,{source},",
        "Vertical Units,V,",
    ]
    data = rows("{t:.9f},  {" + value + ":.5f},").splitlines()
    return [f"{left},{right}" for left, right in zip(settings + [",,"] * 6, data, strict=True)]


TWO = rows("{t:e},{a},{b}")
ONE = rows("{t:e},{a}")
LISTING = "Index   time            v(in)           v(out)\n" + "-" * 60 + "\n"
PAGES = rows("{i}\t{t:e}\t{a:e}\t{b:e}\t").splitlines(keepends=True)
SCOPES = {
    "rigol index": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2.5e-03,2.5e-04,\n" + rows("{j},{a},{b},"),
        ["CH1", "CH2"],
    ),
    "rigol empty index": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-7.5e-04,2.5e-04\n" + rows(",{a},{b},"),
        ["CH1", "CH2"],
    ),
    "rigol 5000": (
        "CH1(V),CH2(V),t0 = -7.5e-04s, tInc = 2.5e-04,\n" + rows("{a},{b},,"),
        ["CH1", "CH2"],
    ),
    "rigol dho": ("Time(s),CH1V,CH2V\n" + TWO, ["CH1V", "CH2V"]),
    "rigol voltage": ("X,CH1,CH2\nSecond,Voltage,Voltage\n" + TWO, ["CH1", "CH2"]),
    "rigol quoted": ('"X","CH 1 (V)","CH 2 (V)"\n' + TWO, ["CH 1", "CH 2"]),
    "siglent": (
        "Record Length,12\nSample Interval,CH1:0.0000000000013 CH2:0.0000000000013\n"
        "Vertical Units,CH1:mV CH2:mV,,\nHorizontal Units,us,,\nModel Number,SDS1052,,\n\n"
        "Source,CH1,CH2\nSecond,Volt,Volt\n" + TWO,
        ["CH1", "CH2"],
    ),
    "siglent x": (
        "Record Length,Analog:12\nSample Interval,2.5E-04\nVertical Units,V,\nSource,C2\n"
        "Second,Value\n" + ONE,
        ["C2"],
    ),
    "siglent rate": (
        "Record Length,Analog:12\nSample Rate,4000.0\nVertical Scale,CH1: 0.05\n"
        "Horizontal Scale, 0.00001\nSecond,Volt\n" + rows("{t:.11f},{a:.5f},"),
        ["1"],
    ),
    "siglent bare": ("Second,Volt\n" + ONE, ["1"]),
    "tektronix beside": ("\r".join(beside("CH1", "a")), ["CH1"]),
    "tektronix two beside": (
        "\n".join(map("".join, zip(beside("CH1", "a"), beside("CH2", "b"), strict=True))),
        ["CH1", "CH2"],
    ),
    "tektronix own times": (
        "Model,MSO58\nChannel,CH1,,Channel,CH2\nSample Interval,2.5e-4,,Sample Interval,2.5e-4\n"
        "Record Length,12,,Record Length,12\n\nTIME,CH1,,TIME,CH2\n" + rows("{t:e},{a},,{t:e},{b}"),
        ["CH1", "CH2"],
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + TWO + "+2.25E-03,,\n", ["1", "2"]),
    "keysight infiniium": (
        "Revision:,0\nType:,interpolation\nStart:,0\nPoints:,12\nXInc:,2.5E-04\nXOrg:,-7.5E-04\n"
        "XUnits:,Second\nYUnits:,Volt\nDate:,5 JAN 2020\nTime:,12:30:05\nData:,\n" + ONE,
        ["1"],
    ),
    "keysight infiniium values": (
        "Revision:,0\nStart:,0\nPoints:,12\nXInc:,2.5E-04\nXOrg:,-7.5E-04\nData:,\n" + rows(",{a}"),
        ["1"],
    ),
    "picoscope": (
        "Time,Channel A,Channel B\n(ms),(V),(mV)\n\n" + rows("{ms:.8f},{a},{mv}"),
        ["Channel A", "Channel B"],
    ),
    "picoscope german": (
        "Zeit;Kanal A;Kanal B\n(ms);(V);(mV)\n\n" + rows("{ms:.8f};{a};{mv}").replace(".", ","),
        ["Kanal A", "Kanal B"],
    ),
    "picoscope finnish": (
        "Aika\tKanava A\n(ms)\t(V)\n\n" + rows("{ms:.8f}\t{a}").replace(".", ","),
        ["Kanava A"],
    ),
    "picoscope japanese": ("時間,チャンネル A\n(ms),(V)\n\n" + rows("{ms},{a}"), ["チャンネル A"]),
    "waveforms": (
        "#Digilent WaveForms Oscilloscope Acquisition\n#Sample rate: 4000Hz\n#Samples: 12\n"
        "#Channel 1: Range: 500 mV/div Offset: 0 V\n\nTime (s),Channel 1 (V),Channel 2 (V)\n" + TWO,
        ["Channel 1", "Channel 2"],
    ),
    "lecroy": (
        "LECROYHDO,1234,Waveform\nSegments,1,SegmentSize,12\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,05-Jan-2020 12:30:05,0\nTime,Ampl\n" + ONE,
        ["Ampl"],
    ),
    "rohde": ("in s,C1 in V,C2 in V\n" + TWO, ["C1 in V", "C2 in V"]),
    "numbered rows": ("nr,time,ch1,ch2\n" + rows("{i},{t:e},{a},{b}"), ["ch1", "ch2"]),
    "pandas": (",time_s,x,y\n" + rows("{i},{t},{a},{b}"), ["x", "y"]),
    "savetxt": ("# time_s left right\n" + rows("{t:.18e} {a:.18e} {b:.18e}"), ["left", "right"]),
    "ltspice": ("time\tV(s)\tV(n001)\n" + rows("{t:.15e}\t{a:e}\t{b:e}"), ["V(s)", "V(n001)"]),
    "ltspice one step": (
        "time\tV(out)\nStep Information: R=1K  (Run: 1/1)\n" + rows("{t:e}\t{a:e}"),
        ["V(out)"],
    ),
    "wrdata": (rows(" {t: e} {a: e} {t: e} {b: e} "), ["1", "2"]),
    "wrdata named": (
        " time  v(in)  time  v(out)\n" + rows(" {t: e} {a: e} {t: e} {b: e} "),
        ["v(in)", "v(out)"],
    ),
    "ngspice print": (
        "   a title\n   Transient Analysis  Mon Jan 5\n"
        + LISTING
        + "".join([*PAGES[:7], "\f\n", LISTING, *PAGES[7:]]),
        ["v(in)", "v(out)"],
    ),
    "spice raw": (
        "Title: rc\nDate: today\nPlotname: Transient Analysis\nFlags: real\nNo. Variables: 3\n"
        "No. Points: 12\nVariables:\n\t0\ttime\ttime\n\t1\tv(in)\tvoltage\n\t2\tv(out)\tvoltage\n"
        "Values:\n" + rows(" {i}\t{t:e}\n\t{a:e}\n\t{b:e}\n"),
        ["v(in)", "v(out)"],
    ),
    "rows": ("\n".join(",".join(map(str, row)) for row in (TIME, A)), ["1"]),
    "named rows": (
        "\n".join(f"{name}," + ",".join(map(str, row)) for name, row in (("t", TIME), ("v", A))),
        ["v"],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("maker", SCOPES)
def test_an_export_gives_the_signal_in_seconds_and_volts(opened, maker):
    text, names = SCOPES[maker]
    capture = opened(text)
    assert [channel.name for channel in capture.channels] == names
    for name, values in zip(names, (A, B), strict=False):
        assert_allclose(capture.waveform(name).time, TIME, atol=1e-15)
        assert_allclose(capture.waveform(name).value, values, atol=1e-12)


LEVELS = [1, 1, 0, 0, 0, 1, 0, 0, 1, 1]
SIGROK = "; CSV generated by libsigrok 0.5.2\n; Channels (2/8): D0, D3\n; Samplerate: 400 kHz\n"


def levels(pattern, changes_only=False):
    kept = [0, 2, 5, 6, 8] if changes_only else range(len(LEVELS))
    return "".join(
        pattern.format(i=i, t=i * 2.5e-6, late=2 * i + 2, cut=i * 5 // 2, ns=i * 2500, x=LEVELS[i])
        + "\n"
        for i in kept
    )


ANALYZERS = {
    "saleae 1": ("Time[s], Channel 0, Channel 7\n" + levels("{t:.15f}, 0, {x}", True), "Channel 7"),
    "saleae 1 own times": (
        "Time[s], Channel 0, Time[s], Channel 7\n0.0, 1, "
        + levels(", , {t:.15f}, {x}", True).removeprefix(", , "),
        "Channel 7",
    ),
    "saleae 2": ("Time [s],spike\n" + levels("{t:.9f},{x}", True) + "0.000030000,1\n", "spike"),
    "saleae 2 dates": (
        "Time [s],spike\n" + levels("2026-01-30T23:59:59.{ns:09d}+01:00,{x}", True),
        "spike",
    ),
    "sigrok": (SIGROK + "logic,logic\n" + levels("0,{x}") + "FRAME-END\n", "D3"),
    "sigrok bare": (SIGROK + levels("0,{x}"), "D3"),
    "sigrok time": (SIGROK + "microseconds,logic,logic\n" + levels("{late},0,{x}"), "D3"),
    "sigrok later": (SIGROK + "Time,D0,D3\n" + levels("{cut},0,{x}"), "D3"),
    "sigrok samples": (SIGROK + "samples,logic,logic\n" + levels("{i},0,{x}"), "D3"),
    "dsview": (
        "; CSV, generated by libsigrok4DSL\n; Sample rate: 400 kHz\nTime(s), 0, 1\n"
        + levels("{t:g},0,{x}", True),
        "1",
    ),
    "waveforms": ("#Sample rate: 4e+05Hz\n\nTime (s)\tDIO 0\n" + levels("{t:g}\t{x}"), "DIO 0"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("maker", ANALYZERS)
def test_an_analyzers_export_gives_the_edges_of_its_active_channel(opened, maker):
    text, name = ANALYZERS[maker]
    capture = opened(text)
    assert [channel.name for channel in capture.channels if channel.count] == [name]
    assert_allclose(capture.events.times, np.array([2, 5, 6, 8]) * 2.5e-6, rtol=1e-12)
    assert capture.events.polarity.tolist() == [-1, 1, -1, 1]


def test_an_unknown_level_is_a_gap_and_no_edge(opened):
    events = opened("Time [s],A\n0.0,X\n0.1,0\n0.2,1\n0.3,X\n0.4,0\n0.5,1\n").events
    assert_allclose(events.times, [0.2, 0.5])
    assert events.gap_before.tolist() == [False, True]


@pytest.mark.parametrize("mark", ["∞", "Infinity", "9.9E+37"])
def test_over_range_samples_count_but_are_not_valid(opened, mark):
    capture = opened(f"Time;A\n(us);(V)\n\n0,5;{mark}\n1,5;0,25\n2,5;-{mark}\n3,5;0,5\n")
    assert capture.channels[0].count == 4
    assert capture.waveform().value.tolist() == [np.inf, 0.25, -np.inf, 0.5]
    assert capture.waveform().valid.tolist() == [False, True, False, True]


@pytest.mark.parametrize("preamble", ["", "Sample Interval,2e-9\n", "Sample Interval,7e-12\n"])
def test_times_that_a_spreadsheet_rounded_are_even_again(opened, preamble):
    time = np.arange(-2048, 2048) * 2e-9
    text = preamble + "TIME,CH1\n" + "".join(f"{t:.2E},{t * 1e6:.3f}\n" for t in time)
    assert_allclose(opened(text).waveform().time, time, atol=2e-11)


def test_a_simulators_uneven_steps_and_a_hole_stay_as_they_are(opened):
    for time in ([0, 1, 1, 1.01, 1.1, 2, 3, 4, 5, 5.01, 5.1, 6], [0, 1, 2, 3, 4, 6, 7, 8, 9.5]):
        text = "Sample Interval,1\ntime,v\n" + "".join(f"{t},0.5\n" for t in time)
        assert opened(text).waveform().time.tolist() == time


def test_a_counters_log_keeps_every_picosecond(opened):
    capture = opened(
        "# TAPR TICC\n# timestamp (seconds)\n86400.000000000001 chA\n86400.000000000004 chB\n"
        "86401.500000000003 chA\n86401.499999999999 chB\n"
    )
    events = capture.events_for(channel="cha,chb")
    assert events.tick == 1e-12
    assert (events.ticks - 86400 * 10**12).tolist() == [1, 4, 1499999999999, 1500000000003]
    assert events.channel.tolist() == [0, 1, 1, 0]
    with pytest.raises(InputError, match=r"'chA', 'chB'.*--channel"):
        capture.events_for()


def test_a_counters_log_may_start_within_a_line(opened):
    with pytest.warns(StationWarning, match="'003 chA' is left out"):
        events = opened("003 chA\n12.50000000001 chA\n13.50000000002 chA\n").events
    assert_allclose(events.times, [12.50000000001, 13.50000000002], rtol=1e-15)


def test_text_under_a_listing_is_left_out_with_a_warning(opened):
    with pytest.warns(StationWarning, match="from line 16"):
        capture = opened(LISTING + "".join(PAGES) + "\nTotal analysis time (seconds) = 0.001\n")
    assert capture.channels[0].count == 12


def test_a_line_above_a_header_beside_the_data_is_not_a_setting(opened):
    lines = [line.replace("Vertical Units,V,", ",,") for line in beside("CH1", "a")]
    capture = opened("\n".join(["Vertical Units,mV", *lines, ""]))
    assert_allclose(capture.waveform().value, A)
