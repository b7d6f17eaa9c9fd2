"""Rigol's .wfm. Each family has a layout of its own, and RigolWFM knows them.

The scale of a DS1000Z's file may be off, so reading one gives a warning.
"""

import io
from contextlib import ExitStack, redirect_stderr
from pathlib import Path
from typing import Any

import RigolWFM

from firmware_interface.support.errors import InputError, warn
from station.files.contents import Contents
from station.files.formats.binary import library_errors
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_UNITS = {"v": "V", "a": "A", "w": "W"}


class _UnscaledChannel(RigolWFM.Channel):  # type: ignore[misc]
    """A channel that keeps its codes. The library's own arithmetic takes three times as long."""

    def calc_times_and_volts(
        self, sample_aligned: bool = False, memory_depth_points: int = 0, midpoint: float = 127.0
    ) -> None:
        """Work out only the first time, and the (gain, offset) that turn codes into volts."""
        depth = memory_depth_points or self.points
        self.start = self.time_offset - depth * self.seconds_per_point / 2
        self.scale = (-self.y_scale, self.y_scale * midpoint - self.y_offset)


def read(path: Path, options: Options) -> Contents:
    """Read each channel that was turned on as a trace, and each logic channel as a pin."""
    builder = TraceBuilder("Rigol WFM", options)
    with path.open("rb") as stream:
        # Left to itself, the library would know a DHO's file only by its name.
        model = "DHO" if stream.read(1) == b"\2" else "auto"
    # The library also prints its complaints, and leaves the file open.
    with (
        library_errors("a Rigol WFM", ["RigolWFM"]),
        redirect_stderr(io.StringIO()),
        ExitStack() as cleanup,
    ):
        file = RigolWFM.Wfm.from_file(str(path), model, selected="")
        for listed in file.channels:
            if model == "auto":
                cleanup.callback(listed.waveform.close)
            _add_channel(
                builder, _UnscaledChannel(listed.waveform, listed.channel_number, file.parser_name)
            )
        for name, levels in file.logic_channels.items():
            base = TimeBase(file.logic_seconds_per_point, file.logic_times[:1].tolist())
            builder.add_pins([name], levels, base)
    contents = builder.contents
    if not (contents.traces or contents.pins):
        raise InputError("It is a Rigol WFM with no samples. Turn a channel on, and save it again.")
    if contents.traces and file.parser_name == "wfm1000z":
        warn("The volts of a DS1000Z's WFM may be off. Check them against its screen or its CSV.")
    return contents


def _add_channel(builder: TraceBuilder, channel: Any) -> None:
    name, unit = f"CH{channel.channel_number}", _UNITS.get(getattr(channel.unit, "name", ""), "")
    if channel.volts is not None:  # a DHO's, which the library has already scaled
        base = TimeBase(channel.seconds_per_point, channel.times[:1].tolist())
        builder.add(name, channel.volts, base, unit=unit)
    elif channel.raw is not None:
        base = TimeBase(channel.seconds_per_point, [channel.start])
        gain, offset = channel.scale
        builder.add(name, channel.raw, base, gain, offset, unit)
