"""How each maker heads its text files. A new maker is an entry here and a sample in the tests.

Saleae's ISO 8601 times count from the first row. A sigrok CSV's times follow the stated sample
rate, since its Time column is late and rounded. An oscilloscope's times that were rounded until
they repeat are made even again, within their digits. A TICC's log is read to the picosecond, in
timestamp or debug mode. Each of Cadence's traces has its own times, with no unit, so one that looks
like a sweep needs --unit.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError, warn
from station.files.columns import Column, Label, Table, is_whole, plain
from station.files.options import Options
from station.files.settings import period_of
from station.files.table.events import is_polarity
from station.files.table.text import quoted

Header = dict[str, list[str]]  # by a key in its `plain` spelling, a cell for each column

_SWEEP = "as in a sweep or a spectrum, so it holds no signal against time. Export a transient"


def keyed(rows: list[list[str]]) -> Header:
    """The usual header: each line starts with its key."""
    return {plain(row[0]): row for row in rows}


@dataclass(frozen=True)
class Maker:
    """A kind of text file. With ``names`` its header is obeyed; without, it is a plain table.

    The columns form groups: one of X, and the signals that follow it. An empty X is filled in from
    ``step`` and ``start`` or ``centre``.

    Attributes:
        name: What `station info` calls it.
        mark: A pattern in the first lines, less quotes and padding. Its group is the delimiter.
        refusal: Why such a file is not read.
        mend: For a plain table, what makes it read right; it gives None for another's file.
        header: What turns the header's lines, as cells, into keys.
        anchor: The cell of the header with which each group starts, if there can be several.
        beside: How many columns of the header stand to the left of each group.
        names: The key of the signals' names. Likewise ``units``, ``x_units``, ``step``, ``start``
            and ``centre``, which is the time of the middle sample.
        trim: A pattern for what is no part of a name.
        remarks: The name of a column of text.
        gain: For a group of one column, which holds codes: the key of the volts a division, and
            the codes a division.
        is_counted: X is the sample's number.
        starts_at_step: The first X is the step, and the later ones are rounded.
        has_more_keys: Lines with numbers in them may follow the mark, and are not yet data.
        recurs: The header may come again, before each segment.
        check: What refuses an X with no unit that cannot be time.
    """

    name: str
    mark: str
    refusal: str = ""
    mend: Callable[[Table, Options], Table | None] = lambda table, options: table
    header: Callable[[list[list[str]]], Header] = keyed
    anchor: str = ""
    beside: int = 0
    names: str = ""
    units: str = ""
    x_units: str = ""
    step: str = ""
    start: str = ""
    centre: str = ""
    trim: str = ""
    remarks: str = ""
    gain: tuple[str, int] | None = None
    is_counted: bool = False
    starts_at_step: bool = False
    has_more_keys: bool = False
    recurs: bool = False
    check: Callable[[str, Floats], None] = lambda name, x: None


def _cadence_header(rows: list[list[str]]) -> Header:
    """``/net X,/net Y``. The values of parameters bring commas into a name."""
    names = re.findall(r"(.*? [XY])(?:,|$)", "\n".join(map(",".join, rows)), re.I | re.M)
    return {"names": names, "axes": [name[-1].upper() for name in names]}


def _cadence_check(name: str, x: Floats) -> None:
    """X has no unit. A transient starts at 0 or later, and the simulator varies its steps."""
    steps = np.diff(x)
    is_even = len(x) > 2 and np.ptp(steps) <= 1e-6 * abs(steps[0]) and np.ptp(x) >= 0.1
    is_geometric = (
        len(x) > 3 and x[0] >= 1e-3 and np.ptp(steps[:-1] / x[:-2]) < 1e-3 < steps[0] / x[0]
    )
    is_swept = re.search(r"\b[VI](S|F|DC)\(|; *(dc|ac|noise|stb)\b|dB[12]0", name)
    if not re.search(r"\b[VI]T\(|; *tran", name) and (
        is_swept or is_even or is_geometric or x[0] < 0
    ):
        raise InputError(
            f"The X of {quoted(name)} runs from {x[0]:g} to {x[-1]:g} with no unit, {_SWEEP}; "
            "or, if X is time, give --unit s."
        )


def _vcsv_header(rows: list[list[str]]) -> Header:
    """Lines with no keys, where a semicolon starts each trace's part."""
    lines = [",".join(row).strip(",")[1:].split(",;") for row in rows if row[0].startswith(";")]
    if len(lines) < 6 or any("re,re" not in part.lower() for part in lines[3]):
        raise InputError(f"Its traces are not pairs of real numbers, {_SWEEP}.")
    units = [part.rpartition(",") for part in lines[5]]
    return {
        "axes": ["X", "Y"] * len(units),
        "names": [name for name in lines[1] for _ in "XY"],
        "units": [cell for _, _, y in units for cell in ("", y)],
        "xunits": [
            cell for x, comma, y in units for cell in ("", (x if comma else y).strip() or "no unit")
        ],
    }


def _hantek_header(rows: list[list[str]]) -> Header:
    """The settings are for a division of the screen. Their unit tells the family's own unit."""
    stated = re.search(r"(?i)#voltbase=[^(]*\((.*?)\)", " ".join(map(" ".join, rows)))
    unit = {"uv": "mV", "mv/100": "V"}.get(stated[1].lower() if stated else "")
    if unit is None:
        raise InputError(
            "Its #voltbase is in neither (uV) nor (mv/100), so the unit of its values is unknown. "
            "Put a heading such as time_s,CH1_mV in the place of the lines that start with #."
        )
    return {"names": ["", "CH"], "units": ["", unit]}


def _sigrok(table: Table, options: Options) -> Table:
    """It heads its columns with their units, and names them in a comment."""
    columns, (period, _) = list(table.columns), period_of(table, options)
    is_logic = columns[-1].label.name == "logic"
    listed = re.search(r"(?m)^; Channels \(\d+/\d+\): (.*)", table.preamble)
    names = listed[1].rstrip(",;\t ").split(", ") if listed else []
    if 0 <= len(columns) - len(names) <= 1 and columns[-1].label.name in ("", "logic", "V DC"):
        for index, name in enumerate(names, len(columns) - len(names)):
            columns[index] = replace(columns[index], label=Label(name, ""))
    time = columns[0]
    is_timed = time.label.meaning == "time" and len(columns) > 1 and not time.is_text
    if is_timed and period is None and is_logic:
        warn("sigrok's times can be some percent short. Export with the header, or use the .sr.")
    if is_timed and period and not options.step and is_whole(time.values):
        # It counts time, in no stated unit, by adding a period that was cut to a whole number.
        exact = next(own for power in count(0, 3) if (own := period * 10**power) >= 1)
        if not time.values.any():  # the period was cut to nothing
            numbers = np.arange(len(time.values), dtype=float)
        elif np.any(time.values % int(exact)):  # later versions cut each time and not the period
            numbers = np.ceil(time.values / float(exact) - 1e-6)
        else:
            numbers = time.values // int(exact) - (time.values[0] > 0)
        columns[0] = Column(Label.parse("sample"), numbers)
    return replace(table, columns=columns, is_logic=True)


def _ticc(table: Table, options: Options) -> Table | None:
    """Each line ends with the time and the channel, whatever stands before them."""
    if len(table.columns) < 2 or table.columns[-1].label.name or not table.columns[-1].is_text:
        return None
    pairs = zip(table.columns[-2:], ("time_s", "channel"), strict=True)
    return replace(table, columns=[replace(own, label=Label.parse(name)) for own, name in pairs])


def _terminal(table: Table, options: Options) -> Table:
    """A program prints what it likes, so a first column that rises is not known to be time."""
    is_bare = len(table.columns) > 1 and not any(own.label.name for own in table.columns)
    if is_bare and not (options.step or options.period or is_polarity(table.columns[1])):
        raise InputError(
            "It is a terminal's log of columns with no headings, and none is known to be time. "
            "Add a heading such as time_ms,value; or give --unit for the first, or --sample-rate."
        )
    return table


# The first one whose mark is found counts.
MAKERS = (
    Maker(
        "Cadence VCSV",
        r"^;Version([,;\t])",
        header=_vcsv_header,
        anchor="X",
        names="names",
        units="units",
        x_units="xunits",
    ),
    Maker("Cadence CSV", r"^.+ X[,;\t].+ YRe", refusal=f"Its traces are complex, {_SWEEP}."),
    Maker(
        "Cadence CSV",
        r"^(?=.{1,300} X([,;\t]))(?P<name>.{1,300}) X[,;\t](?P=name) Y\b",
        header=_cadence_header,
        anchor="X",
        names="names",
        trim=" [Yy]$",
        check=_cadence_check,
    ),
    Maker(
        "Hantek CSV",
        r"#timebase=\d+ *\(",
        header=_hantek_header,
        names="names",
        units="units",
        starts_at_step=True,
        has_more_keys=True,
    ),
    Maker(
        "GW Instek CSV",
        r"^Sampling Period([,;\t])(?s:.*)^Waveform Data",
        anchor="Source",
        names="Source",
        units="Vertical Units",
        x_units="Horizontal Units",
        step="Sampling Period",
        centre="Horizontal Position",
        gain=("Vertical Scale", 25),
    ),
    Maker(
        "Yokogawa CSV",
        r"^BlockNumber[,;\t]([2-9]|\d\d)(?s:.*)^HResolution",
        refusal="Its BlockNumber says that it holds several records. Save one, with no history.",
    ),
    Maker(
        "Yokogawa CSV",
        r"^TraceName([,;\t])(?s:.*)^HResolution",
        names="TraceName",
        units="VUnit",
        x_units="HUnit",
        step="HResolution",
        start="HOffset",
        has_more_keys=True,
    ),
    Maker(
        "Owon CSV",
        r"^Time interval\s*:(?s:.*)^index([,;\t])CH",
        names="index",
        units="index",
        trim=r"[_(].*",
        step="Time interval",
        is_counted=True,
    ),
    Maker(
        "LabVIEW LVM",
        r"End_of_Header(?s:.*?)^X_Value([,;\t])",
        anchor="X_Value",
        names="X_Value",
        units="Y_Unit_Label",
        x_units="X_Dimension",
        step="Delta_X",
        start="X0",
        remarks="Comment",
        recurs=True,
    ),
    Maker(
        "Tektronix CSV",
        r"^Record Length([,;\t])[^,;\t\n]*\1[a-z ]*\1[-+.\d]",
        anchor="Record Length",
        beside=3,
        names="Source",
        units="Vertical Units",
        x_units="Horizontal Units",
        step="Sample Interval",
    ),
    Maker("sigrok CSV", r"libsigrok|^; Channels \(\d|^\w+(,logic)+$", mend=_sigrok),
    Maker("TICC log", r"\d[ ,;\t]+ch\w{1,3}[ ,;\t]*$", mend=_ticc),
    Maker("terminal log", r"^=~=~", mend=_terminal),
    Maker("Rigol CSV", r"^X,CH\d.*,Start,Increment|tInc *="),
    Maker("Keysight CSV", r"^x-axis,|^XInc:"),
    Maker("LeCroy CSV", r"\ALECROY"),
    Maker("WaveForms CSV", r"^#Digilent WaveForms"),
)
