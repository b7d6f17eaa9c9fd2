"""Signals, events and curves on Matplotlib's axes. It is imported when a plot is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

Spans = Sequence[tuple[float, float]]

_MOST_MARKS = 500  # events that can be told apart
_MOST_POINTS = 20_000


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


def signals(
    axes: Axes | None,
    time: NDArray[Any],
    columns: NDArray[Any],
    names: Sequence[str],
    sigma: NDArray[Any] | None,
    not_valid: Spans,
) -> Axes:
    """Draw each column against the time, with a band of ``sigma`` if there is one."""
    axes, count = given_or_new(axes), columns.shape[1]
    names = names or [f"signal {number}" if count > 1 else "" for number in range(count)]
    firsts = np.arange(0, len(time), len(time) // _MOST_POINTS + 1)
    for number, (column, name) in enumerate(zip(columns.T, names, strict=False)):
        (line,) = axes.plot(time, column, label=plain(name))
        if sigma is not None and len(time):
            reach = sigma.reshape(columns.shape)[:, number]
            low = np.fmin.reduceat(column - reach, firsts)
            high = np.fmax.reduceat(column + reach, firsts)
            label = "" if number else "±σ"
            colour = line.get_color()
            axes.fill_between(time[firsts], low, high, fc=colour, alpha=0.3, label=label)
    _shade(axes, not_valid, "not valid")
    return _labelled(axes, ("Time", "s"), ("Signal", "V"))


def events(
    axes: Axes | None,
    time: NDArray[Any],
    channel: NDArray[Any],
    polarity: NDArray[Any] | None,
    gaps: Sequence[int],
) -> Axes:
    """Draw a mark for each event, or the rate of many. ``gaps`` indexes those after a loss."""
    axes, few = given_or_new(axes), len(time) <= _MOST_MARKS
    numbers = np.unique(channel).tolist()
    for row, number in enumerate(numbers):
        rows = np.flatnonzero(channel == number)
        if few:
            tips = row + 0.4 * (1 if polarity is None else polarity[rows])
            axes.vlines(time[rows], row, tips, f"C{row % 10}", linewidth=1)
            continue
        # Over an even number of intervals, since an ASDM's two move opposite ways.
        step = 2 * (len(rows) // _MOST_POINTS + 1)
        edges, gaps_so_far = time[rows[::step]], np.searchsorted(gaps, rows[::step], "right")
        unbroken = (np.diff(gaps_so_far) == 0) & (np.diff(edges) > 0)
        lengths = np.where(unbroken, np.diff(edges), np.nan)
        label = f"channel {number}" if len(numbers) > 1 else ""
        axes.plot((edges[1:] + edges[:-1]) / 2, step / lengths, linewidth=1, label=label)
    if len(time):
        around = [np.clip([index - 1, index], 0, len(time) - 1) for index in gaps]
        spans = [(float(time[before]), float(time[after])) for before, after in around]
        _shade(axes, spans, "events lost")
    if few:
        axes.set_yticks(range(len(numbers)), map(str, numbers))
    return _labelled(axes, ("Time", "s"), ("Channel", "") if few else ("Event rate", "Hz"))


def responses(
    axes: Axes | None, curves: Sequence[tuple[str, NDArray[Any], NDArray[Any]]], stairs: bool
) -> Axes:
    """Draw each label's event rates against its volts, or with ``stairs`` its levels."""
    axes = given_or_new(axes)
    for label, volts, response in curves:
        style = "steps-post" if stairs else "default"
        axes.plot(volts, response, drawstyle=style, label=plain(label))
    return _labelled(
        axes, ("Constant input", "V"), ("Level", "") if stairs else ("Event rate", "Hz")
    )


def _shade(axes: Axes, spans: Spans, label: str) -> None:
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
