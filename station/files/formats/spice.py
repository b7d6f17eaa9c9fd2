"""SPICE's raw files, binary or text. Listings in columns are tables like any other.

A file is a row of plots, each a header and its points. The first transient is read.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import ENCODING
from station.files.contents import MAX_VARIABLES, Contents, require_at_most
from station.files.formats.binary import damaged, read_bytes
from station.files.options import Options
from station.files.table.text import quoted

# A header's line for one variable: its number, its name, and its kind with any remarks.
_VARIABLE = re.compile(r"(?m)^(?:Variables:)?[ \t]+\d+[ \t]+(\S+)[ \t]+(\S.*)")
_HEADER_END = re.compile(rb"[\r\n](Binary|Values):[ \t]*(?:\r?\n|\r|\Z)")
# LTspice writes its headers in UTF-16.
_WIDE_TITLE = re.compile(rb"(\xff\xfe)?T\0")
_WIDE_HEADER_END = re.compile(rb"\n\0(B\0i\0n\0a\0r\0y\0):\0(?:\r\0)?\n\0")
_CHUNK_BYTES = 1 << 18  # that stay in the processor's cache
_FEW_VARIABLES = 8  # with fewer, each is quick to use in place, without a copy
_NEXT_PLOT = re.compile(rb"Title:|Plotname:")


@dataclass(frozen=True)
class _Plot:
    """The result of one analysis.

    Attributes:
        keys: The header's settings, by their keys in lower case.
        variables: The (name, kind) of each variable. The first is the X axis.
        is_binary: Whether the points are packed numbers, and not text.
        data: The points. For a binary plot with a stated number of them, it runs to the file's end.
    """

    keys: dict[str, str]
    variables: list[tuple[str, str]]
    is_binary: bool
    data: memoryview

    @property
    def x_name(self) -> str:
        name, _ = self.variables[0]
        return name

    @property
    def is_ltspice(self) -> bool:
        command = self.keys.get("command", "").lower()
        return "ltspice" in command or ("offset" in self.keys and "spice" not in command)

    @property
    def points(self) -> int:
        """The number of points that the header states. A simulator that was stopped leaves 0."""
        stated = re.match(r"\d{1,18}", self.keys.get("no. points", ""))
        return int(stated[0]) if stated else 0

    @property
    def value_bytes(self) -> int:
        """The size of a signal's value. LTspice usually writes 32-bit floats, and others 64-bit."""
        if self.has_flag("complex"):
            return 16
        fits_doubles = len(self.data) == 8 * self.points * len(self.variables)
        return 4 if self.is_ltspice and not (self.has_flag("double") or fits_doubles) else 8

    @property
    def point_bytes(self) -> int:
        """The size of one point: its X, which has at least 64 bits, and a value of each signal."""
        return max(self.value_bytes, 8) + self.value_bytes * (len(self.variables) - 1)

    def has_flag(self, flag: str) -> bool:
        return flag in self.keys.get("flags", "").lower().split()


def read(path: Path, options: Options) -> Contents:
    """Read each variable of the file's first transient as a trace."""
    options.refuse("a SPICE raw file", "intervals")
    with path.open("rb") as file:
        header_end = _HEADER_END.search(file.read(_CHUNK_BYTES))
    plots = list(_plots(read_bytes(path, aligned_at=header_end.end() if header_end else 0)))
    if not plots:
        raise damaged("Its header has no end")
    transients = [plot for plot in plots if plot.x_name.lower() == "time"]
    if not transients:
        raise InputError(
            f"Its first variable is {quoted(plots[0].x_name)}, as in a sweep or a "
            "spectrum, so it holds no signal against time. Run a transient."
        )
    if len(transients) > 1:
        warn(
            f"It has {len(transients)} transients, and the first is read. "
            "Write each to a file of its own."
        )
    plot = transients[0]
    if len(plot.variables) < 2 or plot.has_flag("complex") or plot.has_flag("unpadded"):
        raise InputError("It has no real signal for each time. Save a node of a transient.")
    time, *signals = _binary_columns(plot) if plot.is_binary else _text_columns(plot)
    if not len(time):
        raise damaged("It has no points")
    if len(time) < plot.points:
        warn(f"It is cut short: it has {len(time):,} of {plot.points:,} points. They were read.")

    contents = Contents(f"{'LTspice' if plot.is_ltspice else 'SPICE'} raw", simulated=True)
    contents.note_source("the variable 'time'", "as simulated, in volts and amperes")
    seconds = _seconds(plot, time, options)
    for (name, kind), values in zip(plot.variables[1:], signals, strict=True):
        # ngspice pads a shorter vector with zeros.
        stated = re.search(r"dims=(\d{1,18})\b(?!,)", kind)
        length = int(stated[1]) if stated else len(time)
        if length:
            contents.add_trace(name, seconds[:length], values[:length])
        else:
            contents.unread[name] = f"The simulator saved no values for {name!r}."
    return contents


def _seconds(plot: _Plot, time: NDArray[Any], options: Options) -> NDArray[Any]:
    """Turn a plot's X into seconds, in place, and refuse times that are out of order."""
    # LTspice marks some points by the sign of their time.
    seconds = np.abs(time, out=time) if plot.is_ltspice else time
    try:
        if offset := float(plot.keys.get("offset", 0)):
            seconds += offset
    except ValueError:
        raise damaged("Its offset is not a number") from None
    if options.unit_s:
        seconds *= float(options.unit_s)
    if not (np.all(seconds[1:] >= seconds[:-1]) and np.isfinite(seconds[[0, -1]]).all()):
        if plot.has_flag("stepped") or np.count_nonzero(seconds == seconds[0]) > 1:
            raise InputError("It holds several runs of a stepped simulation. Run or save one step.")
        raise damaged("Its times are out of order")
    return seconds


def _plots(data: memoryview) -> Iterator[_Plot]:
    """Yield each plot of a file, without parsing its points."""
    encoding, ending = ENCODING, _HEADER_END
    if _WIDE_TITLE.match(data):
        if _WIDE_HEADER_END.search(data):
            encoding, ending = "utf-16-le", _WIDE_HEADER_END
        else:
            data = memoryview(str(data, "utf-16-le", "replace").encode())
    while end := ending.search(data):
        header = re.sub(r"\r\n?", "\n", str(data[: end.start()], encoding, "replace"))
        settings = re.findall(r"(?m)^([A-Za-z. ]+):(.*)", header)
        keys = {key.lower(): value.strip() for key, value in settings}
        variables = _VARIABLE.findall(header[header.rfind("\nVariables:") + 1 :])
        require_at_most(len(variables), MAX_VARIABLES, "variables")
        if not variables or keys.get("no. variables", str(len(variables))) != str(len(variables)):
            raise damaged(f"Its header lists {len(variables)} variables, and states another count")
        data = data[end.end() :]
        plot = _Plot(keys, variables, end[1].startswith(b"B"), data)
        if plot.is_binary and plot.points:
            size = plot.points * plot.point_bytes
        else:
            next_plot = _NEXT_PLOT.search(data)
            size = next_plot.start() if next_plot else len(data)
            plot = replace(plot, data=data[:size])
        yield plot
        data = data[size:]


def _binary_columns(plot: _Plot) -> list[NDArray[Any]]:
    """Return the times and then each signal, for as many whole points as there are.

    The file holds them point by point, or with LTspice's flag "fastaccess" variable by variable.
    """
    signal_count, value_type = len(plot.variables) - 1, f"<f{plot.value_bytes}"
    count = len(plot.data) // plot.point_bytes
    count = min(count, plot.points or count)
    if not plot.has_flag("fastaccess"):
        points = np.frombuffer(
            plot.data, [("time", "<f8"), ("values", value_type, (signal_count,))], count
        )
        if plot.value_bytes == 8 and signal_count < _FEW_VARIABLES and points["time"].flags.aligned:
            return [points["time"], *points["values"].T]
        columns = np.empty((1 + signal_count, count))
        # A few rows at a time stay in the processor's cache while their columns are taken.
        chunk_rows = max(_CHUNK_BYTES // plot.point_bytes, 64)
        for start in range(0, count, chunk_rows):
            columns[0, start : start + chunk_rows] = points["time"][start : start + chunk_rows]
            columns[1:, start : start + chunk_rows] = points["values"][start : start + chunk_rows].T
        return list(columns)
    if count != plot.points:
        raise damaged(f"It has room for {count:,} of {plot.points:,} points")
    values = np.frombuffer(plot.data, value_type, count * signal_count, 8 * count)
    return [
        np.frombuffer(plot.data, "<f8", count).copy(),
        *values.reshape(signal_count, count).astype(float),
    ]


def _text_columns(plot: _Plot) -> list[NDArray[Any]]:
    """Return the times and then each signal. In the text, each point starts with its number."""
    words = (word[0] for word in re.finditer(rb"[^\s\x1a]+", plot.data))
    try:
        values = np.fromiter(map(float, words), float)
    except ValueError as error:
        raise damaged(f"A value is not a number ({error!s:.80})") from error
    width = len(plot.variables) + 1
    points = values[: len(values) // width * width].reshape(-1, width)
    numbers = points[:, 0]
    if not np.all((np.diff(numbers, prepend=-1) == 1) | (numbers == 0)):
        raise damaged("Its points are out of step")
    return list(points.T[1:])
