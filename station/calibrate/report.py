"""A calibration on one page: its values, its residuals, its rates and a reconstruction."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from firmware_interface.model import Floats
from firmware_interface.support.storage import StrPath
from station.calibrate.chip_report import write_chip_report
from station.calibrate.comparison import Comparison
from station.calibrate.reportable import ReportableChannel, ReportableChip
from station.files.output.figures import BLACK, BLUE, GREY, ORANGE, RED, picture, plain, si_axis

_MAX_DOTS = 6000  # in one plot
_SHOWN_POINTS = 320  # of a reconstruction, which is 40 Nyquist periods
_MAX_CURVE_RATIO = 4.0  # times the highest measured rate, up to which a rate curve is drawn
_NOTE_WIDTH = 80  # characters
_TABLE_ROWS = 10  # for which the page has room; more make it longer
_COLUMN_LEFTS = (0.0, 0.24, 0.47, 0.75)  # as shares of the table's width


def write_report(result: ReportableChannel | ReportableChip, path: StrPath) -> None:
    """Draw a calibration on one page: its table, residuals, rates and a reconstruction.

    A chip's page has its means and spreads, with a histogram and a map of each value.

    Args:
        result: A `Calibration` or a `ChipCalibration`, as the ``calibrate_`` functions return them.
        path: A PNG, PDF or SVG file. It is written whole or not at all.

    Raises:
        InputError: The name has another suffix, or cannot be written.
    """
    if isinstance(result, ReportableChip):
        return write_chip_report(result, path)
    layout = [["table", "notes"], ["time", "input"], ["rate", "signal"], ["rate", "error"]]
    rows = max(len(result.rows), _TABLE_ROWS)
    heights = (2.3 * rows / _TABLE_ROWS, 2.4, 1.5, 1.5)
    with picture(path, (11.7, 9.5 + 0.24 * (rows - _TABLE_ROWS))) as figure:
        axes = figure.subplot_mosaic(layout, height_ratios=heights)  # type: ignore[arg-type]
        date = str(result.profile.calibration["date"])[:10]
        figure.suptitle(plain(f"{textwrap.shorten(result.title, 100)}, {date}"))
        for panel in axes.values():
            panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        _draw_table(axes["table"], result, rows)
        _draw_notes(axes["notes"], result)
        _draw_residuals(axes["time"], axes["input"], result)
        draw_rates(axes["rate"], result)
        if result.comparison:
            _draw_reconstruction(
                axes["signal"], axes["error"], result.comparison, not result.guessed
            )
        else:
            reason = "A table holds no events" if result.method == "dc" else "There was nothing"
            axes["signal"].text(0.5, 0, f"{reason} to reconstruct.", ha="center", color=GREY)
            axes["signal"].set_axis_off()
            axes["error"].set_axis_off()


def _draw_table(axes: Axes, result: ReportableChannel, rows: int) -> None:
    axes.set_axis_off()
    for number, row in enumerate(result.rows):
        for left, cell in zip(_COLUMN_LEFTS, row, strict=True):
            weight = "normal" if number else "bold"
            axes.text(left, 1 - number / rows, cell, va="top", weight=weight, in_layout=False)


def _draw_notes(axes: Axes, result: ReportableChannel) -> None:
    axes.set_axis_off()
    texts = [(text, RED) for text in result.warnings] + [(text, BLACK) for text in result.notes]
    wrapped = [(textwrap.wrap(text, _NOTE_WIDTH, max_lines=4), colour) for text, colour in texts]
    height = 1 / max(sum(len(lines) + 0.4 for lines, _ in wrapped), 13)
    top, size = 1.0, min(8.5, 130 * height)
    for lines, colour in wrapped:
        text = plain("\n".join(lines))
        axes.text(0, top, text, va="top", color=colour, size=size, in_layout=False)
        top -= height * (len(lines) + 0.4)


def _draw_residuals(by_time: Axes, by_input: Axes, result: ReportableChannel) -> None:
    residuals, is_table = result.residuals, result.method == "dc"
    # The scale is that of the fit. What was left out is drawn at its edge.
    reach = 1.3 * float(np.abs(residuals.error[residuals.used]).max()) or 1.0
    error = np.clip(residuals.error, -reach, reach)
    for axes, x, name in ((by_time, residuals.time, "time"), (by_input, residuals.input, "input")):
        axes.set_title(f"Residual against {'row' if is_table and name == 'time' else name}")
        axes.axhline(0, color=BLACK, linewidth=0.6)
        _draw_dots(axes, x[residuals.used], error[residuals.used], BLUE)
        if not residuals.used.all():
            left_out = ~residuals.used
            step = np.count_nonzero(left_out) // 500 + 1
            axes.plot(
                x[left_out][::step], error[left_out][::step], "x", color=RED, label="left out"
            )
            axes.legend(loc="upper right")
        si_axis(axes.yaxis, "Hz" if is_table else "V")
    si_axis(by_input.xaxis, "V")
    if not is_table:
        si_axis(by_time.xaxis, "s")


def draw_rates(axes: Axes, result: ReportableChannel) -> None:
    """Draw the measured rates against the input, with the DC curves of before and after."""
    inputs, rates = _measured_rates(result)
    axes.set_title(f"Rate against {'estimated input' if result.method == 'blind' else 'input'}")
    _draw_dots(axes, inputs, rates, GREY, "measured")
    margin = 0.05 * (np.ptp(inputs) or abs(inputs[0]) or 1.0)
    grid = np.linspace(inputs.min() - margin, inputs.max() + margin, 401)
    profiles = [(result.profile, BLUE, "after")]
    if not result.guessed:  # the fit's own first guess would mean nothing to the reader
        profiles.insert(0, (result.nominal, ORANGE, "before"))
    for profile, colour, name in profiles:
        curve, _ = profile.channels[result.channel].steady_rates(grid)
        # A nominal curve that lies far off would leave no room for the data.
        curve[curve > _MAX_CURVE_RATIO * rates.max()] = np.nan
        label = f"{name}, {'at DC' if np.isfinite(curve).any() else 'off the scale'}"
        axes.plot(grid, curve, color=colour, label=label)
    axes.legend()
    si_axis(axes.xaxis, "V")
    si_axis(axes.yaxis, "Hz")


def _measured_rates(result: ReportableChannel) -> tuple[Floats, Floats]:
    """Return the inputs in volts, and the event rate that was measured at each."""
    residuals = result.residuals
    if result.method == "dc":
        return residuals.input, residuals.rate
    # An ASDM's two intervals move opposite ways, so its rate is that of a period around each.
    alternates = result.profile.channels[result.channel].alternates
    kernel = [0.5, 1, 0.5] if alternates else [1]
    length, area, used_share = (
        np.convolve(column, kernel, "valid") / sum(kernel)
        for column in (1 / residuals.rate, residuals.input / residuals.rate, residuals.used)
    )
    inputs = area / length
    shown = used_share == used_share.max()
    if result.method == "generator":
        # A fast tone's rates leave the DC curve, and would hide how well the levels lie on it.
        at_dc = shown & np.isclose(np.gradient(inputs), 0, atol=1e-12)
        if at_dc.any():
            shown = at_dc
    return inputs[shown], 1 / length[shown]


def _draw_reconstruction(
    signal: Axes, error: Axes, comparison: Comparison, has_before: bool
) -> None:
    """Draw the reconstructions around the signal's largest value, and their errors.

    ``has_before`` says whether there were nominal values, whose reconstruction is then drawn too.
    """
    loudest = int(np.argmax(np.abs(comparison.after - comparison.after.mean())))
    first = max(min(loudest - _SHOWN_POINTS // 2, len(comparison.time) - _SHOWN_POINTS), 0)
    part = slice(first, first + _SHOWN_POINTS)
    time, before, after = comparison.time[part], comparison.before[part], comparison.after[part]
    time = time - time[0]
    signal.set_title(f"Reconstruction of {comparison.subject}")
    if has_before:
        signal.plot(time, before, color=ORANGE, label="before")
    signal.plot(time, after, color=BLUE, label="after")
    if comparison.errors:
        error_before, error_after = (errors[part] for errors in comparison.errors)
        signal.plot(time, after - error_after, ":", color=BLACK, label="input")
        error.set_title("Size of the error")
        curves = [(error_after, BLUE, comparison.snr_after)]
        if has_before:
            curves.insert(0, (error_before, ORANGE, comparison.snr_before))
        for values, colour, snr in curves:
            error.semilogy(time, np.abs(values) + 1e-15, color=colour, label=f"SNR {snr:.1f} dB")
        error.set_ylim(bottom=max(float(np.median(np.abs(error_after))) / 300, 1e-15))
        error.legend(loc="lower right", ncols=2)
    else:
        error.set_title("After minus before")
        error.plot(time, after - before, color=BLACK)
    low, high = signal.get_ylim()
    signal.set_ylim(bottom=low - 0.25 * (high - low))  # room for the legend
    signal.legend(loc="lower right", ncols=3)
    for axes in (signal, error):
        si_axis(axes.xaxis, "s")
        si_axis(axes.yaxis, "V")


def _draw_dots(axes: Axes, x: Floats, y: Floats, colour: str, label: str | None = None) -> None:
    step = len(x) // _MAX_DOTS | 1  # odd, so that both of an ASDM's edges are met
    distinct = len(np.unique(x.astype(np.float32)))
    if distinct < 100:
        size = 5.0
    elif distinct < 2000:
        size = 2.5
    else:
        size = 1.2
    axes.plot(x[::step], y[::step], "o", color=colour, ms=size, mew=0, label=label, rasterized=True)
