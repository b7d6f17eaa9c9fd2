"""What a text file's header states is used or refused by name, and cut lines are left out."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from station import InputError, StationWarning
from station.files import load
from station.files.formats.makers import MAKERS
from tests.station.files.test_makers import SCOPES, TIME, A, B, rows

MADE = Path(__file__).parent / "made"


def labview(columns, names, x0="-7.5E-4", clock="10:00:00.5", dimension="Time", first=True):
    """Return a segment's header in an .lvm file. The ``first`` also has the file's header."""

    def line(key, cell):
        return "\t".join([key, *("" if name == "X_Value" else cell for name in names)]) + "\n"

    top = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{columns}\n***End_of_Header***\t\n"
    keys = {"Samples": "4", "Date": "2020/01/02", "Time": clock, "Y_Unit_Label": "Volts"}
    keys |= {"X_Dimension": dimension, "X0": x0, "Delta_X": "2.5E-4"}
    second = (
        "\t\n"
        + "".join(line(key, cell) for key, cell in keys.items())
        + "***End_of_Header***\t\t\n"
    )
    return (top if first else "") + second + "\t".join(["X_Value", *names, "Comment"]) + "\n"


def instek(mode, *sources):
    """Return GW Instek's header, which has a pair of columns for each source."""
    keys = {"Memory Length": 12, "Source": None, "Vertical Units": "V", "Vertical Scale": 0.25}
    keys |= {"Horizontal Units": "S", "Horizontal Position": 7.5e-4, "Sampling Period": 2.5e-4}
    keys |= {"Mode": mode, "Waveform Data": ""}
    return "".join(
        "".join(f"{key},{name if cell is None else cell}," for name in sources) + "\n"
        for key, cell in keys.items()
    )


YOKOGAWA = (
    '"Header Size",6\n"BlockNumber",1,1\n"TraceName","CH1 ","CH2 "\n"VUnit","V","mV"\n'
    '"HResolution",2.5E-04,2.5E-04\n"HOffset",-7.5E-04,-7.5E-04\n"HUnit","s","s"\n\n'
)
VCSV = ";Version, 1, 0\n;v (a=1,b=2),;/b\n;X, Y,;X, Y\n;Re, Re,;Re, Re\n"
VCSV += ";time, V,;time, V\n;s, V,;s, mV\n"
HALVES = rows("\t{a}\t{b}").splitlines(keepends=True)
CODES = "".join(f"{round(100 * a)},,{round(100 * b)},,\n" for a, b in zip(A, B, strict=True))
FILES = {
    "cadence": (
        'VT("/a") X,VT("/a") Y,/b (c=1,d=2); tran X,/b (c=1,d=2); tran Y\n'
        + rows("{t},{a},{t},{b}"),
        ['VT("/a")', "/b (c=1,d=2); tran"],
    ),
    "vcsv": (VCSV + rows("{t},{a},{t},{mv}"), ["v (a=1,b=2)", "/b"]),
    "instek detail": (
        instek("Detail", "CH1", "CH3") + rows("{t:e},{a},{t:e},{b},"),
        ["CH1", "CH3"],
    ),
    "instek fast": (instek("Fast", "CH1", "CH3") + CODES, ["CH1", "CH3"]),
    "yokogawa": (YOKOGAWA + rows(",{a},{mv}"), ["CH1", "CH2"]),
    "yokogawa times": (YOKOGAWA + rows("{t:e},{a},{mv}"), ["CH1", "CH2"]),
    "labview": (labview("No", "ab") + rows("\t{a}\t{b}").replace(".", ","), ["a", "b"]),
    "labview one": (
        labview("One", ["a", "none", "b"], x0="0") + rows("{t}\t{a}\t\t{b}\tOK, 5"),
        ["a", "b"],
    ),
    "labview multi": (
        labview("Multi", ["a", "X_Value", "b"]) + rows("{t}\t{a}\t{t}\t{b}"),
        ["a", "b"],
    ),
    "labview segments": (
        labview("No", "ab")
        + "".join(HALVES[:4])
        + labview("No", "ab", x0="2.5E-4", first=False)
        + "".join(HALVES[4:8])
        + labview("No", "ab", clock="10:00:00.502", first=False)
        + "".join(HALVES[8:]),
        ["a", "b"],
    ),
    "pairs": ("X,Y,X,Y\n" + rows("{t},{a},{t},{b}"), ["Y", "Y #2"]),
    "counter after the times": ("time,index,a\n" + rows("{t},{j},{a}"), ["a"]),
    "unit in the key": ("Sample Interval (us),250\nX0,-0.75ms\na\n" + rows("{a}"), ["a"]),
    "unit after the value": ("Sample Rate,4,kHz\nStart,-750,us\na\n" + rows("{a}"), ["a"]),
    "units in the header": (
        "X Unit,ms\nY Unit,V,mV\n\ntime,a,b\n" + rows("{ms},{a},{mv}"),
        ["a", "b"],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_a_header_is_obeyed(opened, name):
    text, names = FILES[name]
    capture = opened(text)
    assert [channel.name for channel in capture.channels] == names
    for channel, values in zip(names, (A, B), strict=False):
        assert_allclose(capture.waveform(channel).time, TIME, atol=2e-8)
        assert_allclose(capture.waveform(channel).value, values, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "channel", "step", "least", "greatest"),
    [
        ("cadence_one_pair.csv", "/vmem", 0.002886727322 / 29, 0.109531885, 1.089633891),
        ("hantek_millivolts.csv", "CH", 1e-6, -0.04, 3.08),
        ("hantek_volts.csv", "CH", 1e-6, -0.04, 3.08),
        ("gw_instek_fast.csv", "CH1", 2e-6, -0.432, 0.512),
        ("gw_instek_no_mode.csv", "CH1", 2e-6, -0.432, 0.512),
        ("yokogawa_no_time_column.csv", "drive", 1e-4, -8.8, 8.8),
        ("owon_probe_10x.csv", "CH2", 4e-6, -0.78, 0.38),
    ],
)
def test_a_file_in_its_true_layout(name, channel, step, least, greatest):
    trace = load(MADE / name).waveform(channel)
    figures = [len(trace), np.diff(trace.time).mean(), trace.value.min(), trace.value.max()]
    assert_allclose(figures, [30, step, least, greatest], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The file ends within a line")
def test_every_maker_whose_header_is_obeyed_has_a_sample(opened):
    texts = [text for text, _ in (FILES | SCOPES).values()]
    texts += [(MADE / name).read_bytes() for name in ("hantek_volts.csv", "owon_probe_10x.csv")]
    assert {opened(text).format for text in texts} >= {
        maker.name for maker in MAKERS if maker.names_key
    }


def test_whole_volts_beside_times_are_no_codes(opened):
    text = "Vertical Units,V\nVertical Scale,50\nTIME,CH1\n0.1,2\n0.2,-46\n"
    assert opened(text).waveform().value.tolist() == [2, -46]


def test_hanteks_times_of_three_digits_are_even_again(opened):
    time = 4e-7 * np.arange(1, 4065)
    text = "#timebase=80000000(ps)\n,#voltbase=1000000(mv/100)\n#size=4064\n"
    trace = opened(text + "".join(f"{t:.2E},1.000\n" for t in time)).waveform()
    assert_allclose(trace.time, time, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((MADE / "cadence_dc_sweep.vcsv").read_text(), "'xunit'.*no signal against time"),
        ("/a X,/a Y\n0,0.1\n0.6,0.2\n1.2,0.5\n1.8,0.7\n", "no signal against time.*--unit s"),
        ("/a X,/a Y\n1,0.1\n10,0.2\n100,0.5\n1000,0.7\n", "no signal against time"),
        (VCSV.replace(";s,", ";,") + rows("{t},{a},{t},{b}"), "'no unit'.*no signal"),
        ("/a X,/a YRe,/a YIm\n1,0.1,0\n10,0.2,0\n", "complex"),
        (labview("No", "a", dimension="Frequency") + rows("\t{a}"), "'Frequency'.*no signal"),
        (YOKOGAWA.replace('"s"', '"Hz"') + rows(",{a},{b}"), "'Hz'.*no signal against time"),
        (YOKOGAWA.replace("1,1", "3,3") + rows(",{a},{b}"), "BlockNumber"),
        (instek("Fast", "CH1").replace("0.25,", "?,") + "1,\n2,\n", "'Vertical Scale'"),
        ("#timebase=1(ns)\n,#threshold=1400(mv)\n1e-6,3\n2e-6,7\n", "#voltbase"),
        ("XUnits:,Hz\nXInc:,5\nData:,\n" + rows(",{a}"), "'Hz'.*no signal against time"),
        ("X,MATH\nHertz,dB\n" + rows("{j},{a}"), "no signal against time"),
        ("X (Hz),level\n" + rows("{j}.5,{a}"), "no signal against time"),
        ("vg,id\n0.1,1e-6\n0.2,3e-6\n", "no signal against time"),
        ("Time,A\n(10us),(V)\n0.5,0.1\n1.5,0.2\n", "'10us'.*--unit"),
        ("YMULT,0.04\ntime,CH1\n0.1,25\n0.2,-17\n", "'ymult'.*codes"),
        ("Sample rate: 5 per tick\n\n0.1,0.5\n0.2,0.7\n", "'samplerate'.*--sample-rate"),
        ((MADE / "terminal_cut_no_heading.csv").read_text(), "none is known to be time"),
    ],
    ids=lambda text: text[:24],
)
@pytest.mark.filterwarnings("ignore:The (file ends|log starts) within a line")
def test_what_cannot_be_used_is_refused_by_name(opened, text, message):
    with pytest.raises(InputError, match=message):
        opened(text)


STAMPS = 1234.5 + np.cumsum(np.random.default_rng(0).uniform(0.01, 0.02, 12)).round(6)
LOGS = {
    "stamps": "{t:.6f}",
    "counter": "{t:.6f} chA",
    "debug": "000900 001300 0.000099950000 {t:.6f} chA",
    "signs": "{t:.6f},{sign}",
}


@pytest.mark.filterwarnings("ignore::station.StationWarning")
@pytest.mark.parametrize("log", LOGS)
def test_a_log_may_be_cut_anywhere_in_its_first_and_last_line(opened, log):
    lines = [LOGS[log].format(t=t, sign=(-1) ** i) for i, t in enumerate(STAMPS)]
    middle = "\r\n" + "\r\n".join(lines[1:-1]) + "\r\n"
    cuts = [(lines[0][at:], lines[-1]) for at in range(len(lines[0]))]
    cuts += [(lines[0], lines[-1][:at]) for at in range(1, len(lines[-1]))]
    for first, last in cuts:
        times = opened(first + middle + last).events.times
        skipped = int(times[0] > STAMPS[0] + 1e-3)
        assert len(times) >= 11, (first, last)
        assert_allclose(times, STAMPS[skipped:][: len(times)], rtol=1e-14, err_msg=first + last)


def test_a_cut_line_is_never_left_out_silently(opened):
    with pytest.warns(StationWarning, match="ends within a line, so '0.6' is left out"):
        assert len(opened("0.125\n0.250\n0.375\n0.500\n0.6").events) == 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "0.125\n0.25\n0.375\n0.625\n0.75",
        "0\n100.125\n100.250\n100.375\n100.500\n100.625",
        "0.5\n10.1\n10.2\n10.3\n10.4\n10.5",
        "1\n1.5\n2.5\n3.5\n4.5\n5.5",
        "0.1,512,\n0.2,513,\n0.3,514,\n0.4,300,\n0.5,99",
    ],
)
def test_whole_lines_are_kept(opened, text):
    assert opened(text).channels[0].count == text.count("\n") + 1


def test_channel_names_that_differ_only_in_case_are_one_channel(opened):
    capture = opened("time_s,channel\n0.1,Left\n0.2,right\n0.3,LEFT\n0.4,left\n")
    assert [(channel.name, channel.count) for channel in capture.channels] == [
        ("Left", 3),
        ("right", 1),
    ]
