"""Draws signals, events and curves on Matplotlib's axes.

Matplotlib is slow to import, so import this module only when a plot is asked for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

Spans = Sequence[tuple[float, float]]

_MAX_MARKS = 500  # more events than this cannot be told apart, so their rate is drawn instead
_MAX_POINTS = 20_000  # of a rate or an error band; more would only slow the drawing


def plain(text: str) -> str:
    """Return a user's text, such as a file's name, escaped so that Matplotlib shows it as it is."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")


def si_axis(axis: Axis, unit: str) -> None:
    """Label an axis's ticks with SI prefixes: 2 ms, 4 kHz."""
    axis.set_major_formatter(EngFormatter(unit))


def given_or_new(axes: Axes | None) -> Axes:
    """Return ``axes``, or those of a new figure. pyplot is imported only for a new one."""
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
    axes = given_or_new(axes)
    count = columns.shape[1]
    names = names or [f"signal {number}" if count > 1 else "" for number in range(count)]
    # A long record's band is drawn as its envelope over groups of points.
    group_starts = np.arange(0, len(time), len(time) // _MAX_POINTS + 1)
    for number, (column, name) in enumerate(zip(columns.T, names, strict=False)):
        (line,) = axes.plot(time, column, label=plain(name))
        if sigma is not None and len(time):
            error = sigma.reshape(columns.shape)[:, number]
            low = np.fmin.reduceat(column - error, group_starts)
            high = np.fmax.reduceat(column + error, group_starts)
            label = "±σ" if number == 0 else ""
            colour = line.get_color()
            axes.fill_between(time[group_starts], low, high, fc=colour, alpha=0.3, label=label)
    _shade(axes, not_valid, "not valid")
    return _label_axes(axes, ("Time", "s"), ("Signal", "V"))


def events(
    axes: Axes | None,
    time: NDArray[Any],
    channel: NDArray[Any],
    polarity: NDArray[Any] | None,
    gaps: Sequence[int],
) -> Axes:
    """Draw a mark for each event, or the rate if there are many, and shade the gaps.

    ``gaps`` holds, in order, the index of the first event after each loss.
    """
    axes = given_or_new(axes)
    as_marks = len(time) <= _MAX_MARKS
    numbers = np.unique(channel).tolist()
    for row, number in enumerate(numbers):
        indices = np.flatnonzero(channel == number)
        if as_marks:
            tips = row + 0.4 * (1 if polarity is None else polarity[indices])
            axes.vlines(time[indices], row, tips, f"C{row % 10}", linewidth=1)
        else:
            label = f"channel {number}" if len(numbers) > 1 else ""
            axes.plot(*_event_rate(time, indices, gaps), linewidth=1, label=label)
    if len(time):
        around = [np.clip([index - 1, index], 0, len(time) - 1) for index in gaps]
        spans = [(float(time[before]), float(time[after])) for before, after in around]
        _shade(axes, spans, "events lost")
    if as_marks:
        axes.set_yticks(range(len(numbers)), map(str, numbers))
    return _label_axes(axes, ("Time", "s"), ("Channel", "") if as_marks else ("Event rate", "Hz"))


def _event_rate(
    time: NDArray[Any], indices: NDArray[Any], gaps: Sequence[int]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return times, and the rate there of the events at ``indices``. It is NaN across a gap."""
    # Each rate is over an even number of intervals, since an ASDM's two move in opposite ways.
    step = 2 * (len(indices) // _MAX_POINTS + 1)
    edges = time[indices[::step]]
    gaps_so_far = np.searchsorted(gaps, indices[::step], "right")
    unbroken = (np.diff(gaps_so_far) == 0) & (np.diff(edges) > 0)
    lengths = np.where(unbroken, np.diff(edges), np.nan)
    return (edges[1:] + edges[:-1]) / 2, step / lengths


def responses(
    axes: Axes | None, curves: Sequence[tuple[str, NDArray[Any], NDArray[Any]]], stairs: bool
) -> Axes:
    """Draw each curve's response against a constant input.

    A curve is a label, the volts, and the event rates. With ``stairs`` it has the numbers of
    levels in place of the rates.
    """
    axes = given_or_new(axes)
    for label, volts, response in curves:
        style = "steps-post" if stairs else "default"
        axes.plot(volts, response, drawstyle=style, label=plain(label))
    return _label_axes(
        axes, ("Constant input", "V"), ("Level", "") if stairs else ("Event rate", "Hz")
    )


def _shade(axes: Axes, spans: Spans, label: str) -> None:
    for number, (start, stop) in enumerate(spans[:_MAX_MARKS]):
        axes.axvspan(start, stop, color="grey", alpha=0.25, label="" if number else label)
    if rest := [(start, stop - start) for start, stop in spans[_MAX_MARKS:]]:
        # A patch for each of very many would take minutes.
        across = axes.get_xaxis_transform()
        axes.broken_barh(rest, (0, 1), transform=across, color="grey", alpha=0.25)


def _label_axes(axes: Axes, *labels: tuple[str, str]) -> Axes:
    """Give each axis its name and unit, and add a legend if anything has a label."""
    for axis, (name, unit) in zip((axes.xaxis, axes.yaxis), labels, strict=True):
        axis.set_label_text(name)
        if unit:
            si_axis(axis, unit)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right")
    return axes
