"""SPICE's raw files, binary or text. Listings in columns are tables like any other.

A file is a row of plots, each a header and its points. The first transient is read.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import ENCODING
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import bytes_of, damaged
from station.files.options import Options
from station.files.table.text import quoted

_VARIABLE = re.compile(r"(?m)^(?:Variables:)?[ \t]+\d+[ \t]+(\S+)[ \t]+(\S.*)")
_HEADER_END = re.compile(rb"[\r\n](Binary|Values):[ \t]*(?:\r?\n|\r|\Z)")
_WIDE_TITLE = re.compile(rb"(\xff\xfe)?T\0")
_WIDE_HEADER_END = re.compile(rb"\n\0(B\0i\0n\0a\0r\0y\0):\0(?:\r\0)?\n\0")
_CACHED = 1 << 18  # bytes
_FEW = 8  # variables, which are quick to use without a copy of each
_NEXT_PLOT = re.compile(rb"Title:|Plotname:")


@dataclass(frozen=True)
class _Plot:
    """A header's ``keys`` in lower case, its variables' names and kinds, and the data."""

    keys: dict[str, str]
    variables: list[tuple[str, str]]
    is_binary: bool
    data: memoryview

    @property
    def is_ltspice(self) -> bool:
        command = self.keys.get("command", "").lower()
        return "ltspice" in command or ("offset" in self.keys and "spice" not in command)

    @property
    def points(self) -> int:
        """How many the header states. A simulator that was stopped leaves 0."""
        stated = re.match(r"\d{1,18}", self.keys.get("no. points", ""))
        return int(stated[0]) if stated else 0

    @property
    def value_bytes(self) -> int:
        if self.has("complex"):
            return 16
        fits_doubles = len(self.data) == 8 * self.points * len(self.variables)
        return 4 if self.is_ltspice and not (self.has("double") or fits_doubles) else 8

    @property
    def point_bytes(self) -> int:
        return max(self.value_bytes, 8) + self.value_bytes * (len(self.variables) - 1)

    def has(self, flag: str) -> bool:
        return flag in self.keys.get("flags", "").lower().split()


def read(path: Path, options: Options) -> Contents:
    options.refuse("a SPICE raw file", "intervals")
    with path.open("rb") as file:
        first = _HEADER_END.search(file.read(_CACHED))
    plots = list(_plots(bytes_of(path, first.end() if first else 0)))
    if not plots:
        raise damaged("Its header has no end")
    transients = [plot for plot in plots if plot.variables[0][0].lower() == "time"]
    if not transients:
        raise InputError(
            f"Its first variable is {quoted(plots[0].variables[0][0])}, as in a sweep or a "
            "spectrum, so it holds no signal against time. Run a transient."
        )
    if len(transients) > 1:
        warn(f"It has {len(transients)} transients, and the first is read. Write one a file.")
    plot = transients[0]
    if len(plot.variables) < 2 or plot.has("complex") or plot.has("unpadded"):
        raise InputError("It has no real signal for each time. Save a node of a transient.")
    time, *signals = _binary_columns(plot) if plot.is_binary else _text_columns(plot)
    if not len(time):
        raise damaged("It has no points")
    if len(time) < plot.points:
        warn(f"It is cut short: it has {len(time):,} of {plot.points:,} points. They were read.")

    contents = Contents(f"{'LTspice' if plot.is_ltspice else 'SPICE'} raw", simulated=True)
    contents.explain("the variable 'time'", "as simulated, in volts and amperes")
    seconds = _seconds(plot, time, options)
    for (name, kind), values in zip(plot.variables[1:], signals, strict=True):
        # ngspice pads a shorter vector with zeros.
        stated = re.search(r"dims=(\d{1,18})\b(?!,)", kind)
        if length := int(stated[1]) if stated else len(time):
            contents.add_trace(name, seconds[:length], values[:length])
        else:
            contents.unread[name] = f"The simulator saved no values for {name!r}."
    return contents


def _seconds(plot: _Plot, time: NDArray[Any], options: Options) -> NDArray[Any]:
    # LTspice marks some points by the sign of their time.
    seconds = np.abs(time, out=time) if plot.is_ltspice else time
    try:
        if offset := float(plot.keys.get("offset", 0)):
            seconds += offset
    except ValueError:
        raise damaged("Its offset is no number") from None
    if options.step:
        seconds *= float(options.step)
    if not (np.all(seconds[1:] >= seconds[:-1]) and np.isfinite(seconds[[0, -1]]).all()):
        if plot.has("stepped") or np.count_nonzero(seconds == seconds[0]) > 1:
            raise InputError("It holds several runs of a stepped simulation. Run or save one step.")
        raise damaged("Its times are out of order")
    return seconds


def _plots(data: memoryview) -> Iterator[_Plot]:
    encoding, ending = ENCODING, _HEADER_END
    if _WIDE_TITLE.match(data):  # LTspice's form of the format
        if _WIDE_HEADER_END.search(data):
            encoding, ending = "utf-16-le", _WIDE_HEADER_END
        else:
            data = memoryview(str(data, "utf-16-le", "replace").encode())
    while end := ending.search(data):
        header = re.sub(r"\r\n?", "\n", str(data[: end.start()], encoding, "replace"))
        settings = re.findall(r"(?m)^([A-Za-z. ]+):(.*)", header)
        keys = {key.lower(): value.strip() for key, value in settings}
        variables = _VARIABLE.findall(header[header.rfind("\nVariables:") + 1 :])
        require_within(len(variables), MAX_VARIABLES, "variables")
        if not variables or keys.get("no. variables", str(len(variables))) != str(len(variables)):
            raise damaged(f"Its header lists {len(variables)} variables, which is not their number")
        data = data[end.end() :]
        plot = _Plot(keys, variables, end[1].startswith(b"B"), data)
        if plot.is_binary and plot.points:
            size = plot.points * plot.point_bytes
        else:
            size = following.start() if (following := _NEXT_PLOT.search(data)) else len(data)
        yield (
            plot
            if plot.is_binary and plot.points
            else _Plot(keys, variables, plot.is_binary, data[:size])
        )
        data = data[size:]


def _binary_columns(plot: _Plot) -> list[NDArray[Any]]:
    width, kind = len(plot.variables) - 1, f"<f{plot.value_bytes}"
    count = len(plot.data) // plot.point_bytes
    count = min(count, plot.points or count)
    if not plot.has("fastaccess"):
        points = np.frombuffer(plot.data, [("time", "<f8"), ("values", kind, (width,))], count)
        if plot.value_bytes == 8 and width < _FEW and points["time"].flags.aligned:
            return [points["time"], *points["values"].T]
        columns = np.empty((1 + width, count))
        # A few rows at a time stay in the processor's cache while their columns are taken.
        step = max(_CACHED // plot.point_bytes, 64)
        for start in range(0, count, step):
            columns[0, start : start + step] = points["time"][start : start + step]
            columns[1:, start : start + step] = points["values"][start : start + step].T
        return list(columns)
    if count != plot.points:
        raise damaged(f"It has room for {count:,} of {plot.points:,} points")
    values = np.frombuffer(plot.data, kind, count * width, 8 * count)
    return [
        np.frombuffer(plot.data, "<f8", count).copy(),
        *values.reshape(width, count).astype(float),
    ]


def _text_columns(plot: _Plot) -> list[NDArray[Any]]:
    words = (word[0] for word in re.finditer(rb"[^\s\x1a]+", plot.data))
    try:
        values = np.fromiter(map(float, words), float)
    except ValueError as error:
        raise damaged(f"A value is no number ({error!s:.80})") from error
    width = len(plot.variables) + 1
    points = values[: len(values) // width * width].reshape(-1, width)
    numbers = points[:, 0]
    if not np.all((np.diff(numbers, prepend=-1) == 1) | (numbers == 0)):
        raise damaged("Its points are out of step")
    return list(points.T[1:])
