"""How each maker heads its text files.

To add a maker, put a `Maker` into `MAKERS` and a sample into the tests. `formats.text` finds the
entry, and `formats.maker_file` reads by it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError, warn
from station.files.columns import Column, Label, Table, is_whole, normalized
from station.files.options import Options
from station.files.table.events import is_polarity
from station.files.table.settings import stated_period
from station.files.table.text import quoted

Header = dict[str, list[str]]  # a cell for each column, under each `normalized` key

_SWEEP = "as in a sweep or a spectrum, so it holds no signal against time. Export a transient"


def _header_by_first_cell(rows: list[list[str]]) -> Header:
    """Return the usual header, in which each line starts with its key."""
    return {normalized(row[0]): row for row in rows}


@dataclass(frozen=True)
class Maker:
    """A kind of text file, and how to read it.

    With a ``refusal`` the file is not read. With a ``names_key`` it is read by its header, as
    `formats.maker_file` describes. With neither it is a plain table, after ``mend_table``.

    Attributes:
        name: What ``station info`` calls the format.
        mark: A pattern that identifies the file in its first lines, from which quotes and padding
            have been removed. Its first group, if it has one, is the delimiter.
        refusal: The message that says why such a file is not read.
        mend_table: A function that returns a plain table put right, or None if the table turns out
            not to be this maker's.
        parse_header: A function that makes a `Header` from the cells of the header's lines.
        group_start: The header's cell with which each group of columns starts, if there can be
            several groups.
        header_columns: How many columns to the left of each group hold its header. It is 0 for a
            header above the data.
        names_key: The key of the signals' names.
        units_key: The key of the signals' units.
        x_units_key: The key of the unit of X.
        step_key: The key of the time between samples.
        start_key: The key of the first sample's time.
        centre_key: The key of the middle sample's time, for a header that gives no start.
        gain_key: The key of the volts a division, for a group whose only column holds codes.
        codes_per_division: How many of those codes make a division.
        name_trim: A pattern for what is to be removed from each name.
        remarks_name: The name of a column of text, which is skipped.
        x_is_index: Whether X is the sample's number.
        starts_at_step: Whether the first X is the exact step, and the later ones are rounded.
        has_keys_after_mark: Whether settings with numbers in them may follow the mark.
        has_segments: Whether the header may come again, before each segment.
        is_simulator: Whether the data are simulated. Their times are then never made even.
        check_x: A function of a signal's name and its X, which refuses an X that cannot be time.
            It is not called if the user gives the unit.
    """

    name: str
    mark: str
    refusal: str = ""
    mend_table: Callable[[Table, Options], Table | None] = lambda table, options: table
    parse_header: Callable[[list[list[str]]], Header] = _header_by_first_cell
    group_start: str = ""
    header_columns: int = 0
    names_key: str = ""
    units_key: str = ""
    x_units_key: str = ""
    step_key: str = ""
    start_key: str = ""
    centre_key: str = ""
    gain_key: str = ""
    codes_per_division: int = 1
    name_trim: str = ""
    remarks_name: str = ""
    x_is_index: bool = False
    starts_at_step: bool = False
    has_keys_after_mark: bool = False
    has_segments: bool = False
    is_simulator: bool = False
    check_x: Callable[[str, Floats], None] = lambda name, x: None


def _cadence_header(rows: list[list[str]]) -> Header:
    """Parse headings like ``/net X,/net Y``. A name may have commas, from parameters' values."""
    names = re.findall(r"(.*? [XY])(?:,|$)", "\n".join(map(",".join, rows)), re.I | re.M)
    return {"names": names, "axes": [name[-1].upper() for name in names]}


def _refuse_cadence_sweep(name: str, x: Floats) -> None:
    """Refuse a trace that looks like a sweep, since Cadence's CSV gives X no unit.

    A transient starts at 0 or later, and the simulator varies its steps. A sweep has even steps
    over a range like that of a voltage, or steps that grow in proportion, as frequencies do.
    """
    if re.search(r"\b[VI]T\(|; *tran", name):  # the name says that it is a transient
        return
    steps = np.diff(x)
    is_even = len(x) > 2 and np.ptp(steps) <= 1e-6 * abs(steps[0]) and np.ptp(x) >= 0.1
    is_geometric = False
    if len(x) > 3 and x[0] >= 1e-3:
        growth = steps[:-1] / x[:-2]  # without the last step, which may be shorter
        is_geometric = bool(np.ptp(growth) < 1e-3 < growth[0])
    is_named_as_sweep = re.search(r"\b[VI](S|F|DC)\(|; *(dc|ac|noise|stb)\b|dB[12]0", name)
    if is_named_as_sweep or is_even or is_geometric or x[0] < 0:
        raise InputError(
            f"The X of {quoted(name)} runs from {x[0]:g} to {x[-1]:g} with no unit, {_SWEEP}; "
            "or, if X is time, give --unit s."
        )


def _vcsv_header(rows: list[list[str]]) -> Header:
    """Parse Cadence's six lines with no keys, in which a semicolon starts each trace's part."""
    lines = [",".join(row).strip(",")[1:].split(",;") for row in rows if row[0].startswith(";")]
    if len(lines) < 6 or any("re,re" not in number_types.lower() for number_types in lines[3]):
        raise InputError(f"Its traces are not pairs of real numbers, {_SWEEP}.")
    names, unit_pairs = lines[1], lines[5]
    header: Header = {"axes": [], "names": [], "units": [], "xunits": []}
    for name in names:
        header["names"] += [name, name]
    for pair in unit_pairs:
        x_unit, comma, y_unit = pair.rpartition(",")
        if not comma:
            x_unit = y_unit
        header["axes"] += ["X", "Y"]
        header["units"] += ["", y_unit]
        header["xunits"] += ["", x_unit.strip() or "no unit"]
    return header


def _hantek_header(rows: list[list[str]]) -> Header:
    """Find the unit of the values, which differs between Hantek's families.

    The header gives only the scale of the screen, but the unit of that tells the family.
    """
    stated = re.search(r"(?i)#voltbase=[^(]*\((.*?)\)", " ".join(map(" ".join, rows)))
    unit = {"uv": "mV", "mv/100": "V"}.get(stated[1].lower() if stated else "")
    if unit is None:
        raise InputError(
            "Its #voltbase is in neither (uV) nor (mv/100), so the unit of its values is unknown. "
            "Replace the lines that start with # by a heading such as time_s,CH1_mV."
        )
    return {"names": ["", "CH"], "units": ["", unit]}


def _mend_sigrok(table: Table, options: Options) -> Table:
    """Name sigrok's columns from its comment, and replace its times by the samples' numbers.

    sigrok heads its columns with their units. Its times are late and rounded, so the stated sample
    rate is the better time base.
    """
    columns = list(table.columns)
    period, _ = stated_period(table, options)
    last_heading = columns[-1].label.name
    listed = re.search(r"(?m)^; Channels \(\d+/\d+\): (.*)", table.preamble)
    names = listed[1].rstrip(",;\t ").split(", ") if listed else []
    first_channel = len(columns) - len(names)  # 1 if there is a column of times
    if first_channel in (0, 1) and last_heading in ("", "logic", "V DC"):
        for index, name in enumerate(names, first_channel):
            columns[index] = replace(columns[index], label=Label(name, ""))
    time = columns[0]
    has_times = time.label.meaning == "time" and len(columns) > 1 and not time.is_text
    if has_times and period is None and last_heading == "logic":
        warn("sigrok's times can be some percent short. Export with the header, or use the .sr.")
    if has_times and period and not options.unit_s and is_whole(time.values):
        columns[0] = Column(Label.parse("sample"), _sigrok_sample_numbers(time.values, period))
    return replace(table, columns=columns, is_logic=True)


def _sigrok_sample_numbers(times: Floats, period: Fraction) -> Floats:
    """Return the number of the sample at each of sigrok's whole-number times.

    Their unit is not stated. It is the largest of s, ms, us and so on in which the period is at
    least 1. sigrok counts time by adding that period, cut to a whole number.
    """
    period_in_unit = period
    while period_in_unit < 1:
        period_in_unit *= 1000
    cut_period = int(period_in_unit)
    if not times.any():  # the period was cut to nothing
        return np.arange(len(times), dtype=float)
    if np.any(times % cut_period):  # later versions cut each time, and not the period
        return np.ceil(times / float(period_in_unit) - 1e-6)
    periods_late = 1 if times[0] > 0 else 0
    return times // cut_period - periods_late


def _mend_ticc(table: Table, options: Options) -> Table | None:
    """Keep the time and the channel with which each line ends, in timestamp and in debug mode."""
    if len(table.columns) < 2 or table.columns[-1].label.name or not table.columns[-1].is_text:
        return None
    return replace(table, columns=table.columns[-2:]).with_labels(["time_s", "channel"])


def _check_terminal_log(table: Table, options: Options) -> Table:
    """Refuse a terminal's bare columns. A program may print anything first, and not only time."""
    is_bare = len(table.columns) > 1 and not any(column.label.name for column in table.columns)
    if is_bare and not (options.unit_s or options.sample_period or is_polarity(table.columns[1])):
        raise InputError(
            "It is a terminal's log of columns with no headings, and none is known to be time. "
            "Add a heading such as time_ms,value; or give --unit for the first, or --sample-rate."
        )
    return table


# The first entry whose mark is found counts. Those with only a name and a mark are plain tables.
MAKERS = (
    Maker(
        "Cadence VCSV",
        r"^;Version([,;\t])",
        parse_header=_vcsv_header,
        group_start="X",
        names_key="names",
        units_key="units",
        x_units_key="xunits",
        is_simulator=True,
    ),
    Maker("Cadence CSV", r"^.+ X[,;\t].+ YRe", refusal=f"Its traces are complex, {_SWEEP}."),
    Maker(
        "Cadence CSV",
        r"^(?=.{1,300} X([,;\t]))(?P<name>.{1,300}) X[,;\t](?P=name) Y\b",
        parse_header=_cadence_header,
        group_start="X",
        names_key="names",
        name_trim=" [Yy]$",
        check_x=_refuse_cadence_sweep,
        is_simulator=True,
    ),
    Maker(
        "Hantek CSV",
        r"#timebase=\d+ *\(",
        parse_header=_hantek_header,
        names_key="names",
        units_key="units",
        starts_at_step=True,
        has_keys_after_mark=True,
    ),
    Maker(
        "GW Instek CSV",
        r"^Sampling Period([,;\t])(?s:.*)^Waveform Data",
        group_start="Source",
        names_key="Source",
        units_key="Vertical Units",
        x_units_key="Horizontal Units",
        step_key="Sampling Period",
        centre_key="Horizontal Position",
        gain_key="Vertical Scale",
        codes_per_division=25,
    ),
    Maker(
        "Yokogawa CSV",
        r"^BlockNumber[,;\t]([2-9]|\d\d)(?s:.*)^HResolution",
        refusal="Its BlockNumber says that it holds several records. Save one, with no history.",
    ),
    Maker(
        "Yokogawa CSV",
        r"^TraceName([,;\t])(?s:.*)^HResolution",
        names_key="TraceName",
        units_key="VUnit",
        x_units_key="HUnit",
        step_key="HResolution",
        start_key="HOffset",
        has_keys_after_mark=True,
    ),
    Maker(
        "Owon CSV",
        r"^Time interval\s*:(?s:.*)^index([,;\t])CH",
        names_key="index",
        units_key="index",
        name_trim=r"[_(].*",
        step_key="Time interval",
        x_is_index=True,
    ),
    Maker(
        "LabVIEW LVM",
        r"End_of_Header(?s:.*?)^X_Value([,;\t])",
        group_start="X_Value",
        names_key="X_Value",
        units_key="Y_Unit_Label",
        x_units_key="X_Dimension",
        step_key="Delta_X",
        start_key="X0",
        remarks_name="Comment",
        has_segments=True,
    ),
    Maker(
        "Tektronix CSV",
        r"^Record Length([,;\t])[^,;\t\n]*\1[a-z ]*\1[-+.\d]",
        group_start="Record Length",
        header_columns=3,
        names_key="Source",
        units_key="Vertical Units",
        x_units_key="Horizontal Units",
        step_key="Sample Interval",
    ),
    Maker("sigrok CSV", r"libsigrok|^; Channels \(\d|^\w+(,logic)+$", mend_table=_mend_sigrok),
    Maker("TICC log", r"\d[ ,;\t]+ch\w{1,3}[ ,;\t]*$", mend_table=_mend_ticc),
    Maker("terminal log", r"^=~=~", mend_table=_check_terminal_log),
    Maker("Rigol CSV", r"^X,CH\d.*,Start,Increment|tInc *="),
    Maker("Keysight CSV", r"^x-axis,|^XInc:"),
    Maker("LeCroy CSV", r"\ALECROY"),
    Maker("WaveForms CSV", r"^#Digilent WaveForms"),
)
