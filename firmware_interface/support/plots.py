"""Waveforms, events and profiles on Matplotlib's axes. It is imported when a plot is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter

from firmware_interface.model.arrays import Floats

if TYPE_CHECKING:
    from firmware_interface.model import Events, Profile, Waveform

_MOST_MARKS = 500  # events that can be told apart
_MOST_POINTS = 20_000
_LEVELS = 8  # to each side, of a staircase


def plain(text: str) -> str:
    """Users' text, such as a file's or a board's name, made safe from matplotlib's mathtext."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")


def si_axis(axis: Axis, unit: str) -> None:
    """Label an axis's ticks with SI prefixes: 2 ms, 4 kHz."""
    axis.set_major_formatter(EngFormatter(unit))


def given_or_new(axes: Axes | None) -> Axes:
    """Only new axes touch pyplot."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.figure(figsize=(8, 3.2), layout="constrained").add_subplot()


def waveform(axes: Axes, wave: Waveform, sigma: Floats | None) -> Axes:
    count = wave.columns.shape[1]
    names = wave.names or [f"signal {number}" if count > 1 else "" for number in range(count)]
    firsts = np.arange(0, len(wave), len(wave) // _MOST_POINTS + 1)
    for number, (column, name) in enumerate(zip(wave.columns.T, names, strict=False)):
        (line,) = axes.plot(wave.time, column, label=plain(name))
        if sigma is not None and len(wave):
            reach = sigma.reshape(wave.columns.shape)[:, number]
            low = np.fmin.reduceat(column - reach, firsts)
            high = np.fmax.reduceat(column + reach, firsts)
            label = "" if number else "±σ"
            colour = line.get_color()
            axes.fill_between(wave.time[firsts], low, high, fc=colour, alpha=0.3, label=label)
    _shade(axes, wave.invalid_spans(), "not valid")
    return _labelled(axes, ("Time", "s"), ("Signal", "V"))


def events(axes: Axes, found: Events) -> Axes:
    time, channel, few = found.times, found.channel_numbers, len(found) <= _MOST_MARKS
    numbers = np.unique(channel).tolist()
    for row, number in enumerate(numbers):
        own, label = channel == number, f"channel {number}" if len(numbers) > 1 else ""
        if few:
            tips = row + 0.4 * (1 if found.polarity is None else found.polarity[own])
            axes.vlines(time[own], row, tips, f"C{row % 10}", linewidth=1)
            continue
        # Over an even number of intervals, since an ASDM's two move opposite ways.
        step = 2 * (np.count_nonzero(own) // _MOST_POINTS + 1)
        edges, broken = time[own][::step], np.cumsum(found.gap_before)[own][::step]
        lengths = np.where((np.diff(broken) == 0) & (np.diff(edges) > 0), np.diff(edges), np.nan)
        axes.plot((edges[1:] + edges[:-1]) / 2, step / lengths, linewidth=1, label=label)
    if len(found):
        around = [np.clip([gap.index - 1, gap.index], 0, len(found) - 1) for gap in found.gaps]
        spans = [(float(time[before]), float(time[after])) for before, after in around]
        _shade(axes, spans, "events lost")
    if few:
        axes.set_yticks(range(len(numbers)), map(str, numbers))
    return _labelled(axes, ("Time", "s"), ("Channel", "") if few else ("Event rate", "Hz"))


def profile(axes: Axes, board: Profile) -> Axes:
    stairs = all(encoder.span == 0 for encoder in board.channels)
    for number, encoder in enumerate(board.channels):
        label = f"{number}: {encoder.kind}" if len(board.channels) > 1 else encoder.kind
        if stairs:
            keys, levels = encoder.parameters, np.arange(-_LEVELS, _LEVELS + 1)
            volts = keys.get("first_level", 0.0) + keys.get("step", 1.0) * levels
            axes.step(volts, levels, where="post", label=plain(label))
        else:
            reach = 1.1 * (encoder.full_scale or 1.0)
            volts = np.linspace(*board.calibrated_range or (-reach, reach), 401)
            axes.plot(volts, encoder.steady_rates(volts)[0], label=plain(label))
    return _labelled(
        axes, ("Constant input", "V"), ("Level", "") if stairs else ("Event rate", "Hz")
    )


def _shade(axes: Axes, spans: Sequence[tuple[float, float]], label: str) -> None:
    for number, (start, stop) in enumerate(spans[:_MOST_MARKS]):
        axes.axvspan(start, stop, color="grey", alpha=0.25, label="" if number else label)
    if rest := [(start, stop - start) for start, stop in spans[_MOST_MARKS:]]:
        # A patch for each of very many would take minutes.
        across = axes.get_xaxis_transform()
        axes.broken_barh(rest, (0, 1), transform=across, color="grey", alpha=0.25)


def _labelled(axes: Axes, *labels: tuple[str, str]) -> Axes:
    for axis, (name, unit) in zip((axes.xaxis, axes.yaxis), labels, strict=True):
        axis.set_label_text(name)
        if unit:
            si_axis(axis, unit)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right")
    return axes
