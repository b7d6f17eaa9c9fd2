"""The window's screen as a picture for print, which needs no display."""

from matplotlib.axes import Axes

from firmware_interface.support.storage import StrPath
from station.files.output import figures
from station.live.frame import Quality, ScreenFrame, SignalCurves


def write_snapshot(frame: ScreenFrame, path: StrPath) -> None:
    """The signals, the events and the error of one frame, as PNG, PDF or SVG."""
    count = len(frame.signals)
    heights = [3.0] * count + [0.5 + 0.25 * len(frame.events)] + [1.6] * frame.reconstructs
    with figures.picture(path, size=(10, 1.2 + sum(heights) * 0.85)) as figure:
        rows = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[
            :, 0
        ]
        for axes, signal in zip(rows, frame.signals, strict=False):
            _signal(axes, signal, frame)
        _events(rows[count], frame)
        if frame.reconstructs:
            _error(rows[-1], frame)
        for axes in rows:
            for start, stop in frame.gaps:
                axes.axvspan(start, stop, color=figures.RED, alpha=0.2, label="Events lost")
            for start, stop in frame.invalid:
                axes.axvspan(start, stop, fill=False, hatch="//", color="0.7", label="Not valid")
        figure.align_ylabels()
        legend = {line.get_label(): line for line in rows[0].get_legend_handles_labels()[0]}
        if legend:
            figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, fontsize=9)
        rows[-1].set_xlim(-frame.span / 2, frame.span / 2)
        rows[-1].set_xlabel(f"Time from {frame.centre_text}")
        figures.si_axis(rows[-1].xaxis, "s")
        if frame.scene:
            dataset = frame.scene.dataset
            figure.suptitle("SIMULATED: " * dataset.simulated + figures.plain(dataset.name))


def _signal(axes: Axes, signal: SignalCurves, frame: ScreenFrame) -> None:
    scene = frame.scene
    assert scene is not None
    for curve, colour, width, name in (
        (signal.input, "0.8", 6.5, f"Input ({figures.plain(scene.input_origin or '')})"),
        (signal.iterate, figures.ORANGE, 2.6, _named(scene.view.iterate_name, frame.iterate)),
        (signal.limit, figures.BLUE, 0.9, _named("Limit", frame.limit)),
    ):
        if len(curve):
            axes.plot(curve.x, curve.y, color=colour, linewidth=width, label=name)
    low, high = signal.extremes
    if low < high:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.set_ylabel(signal.name)
    figures.si_axis(axes.yaxis, "V")


def _named(name: str, quality: Quality) -> str:
    return f"{name}: {quality}" if str(quality) else name


def _events(axes: Axes, frame: ScreenFrame) -> None:
    places = [-3 * number for number in range(len(frame.events))]
    for curve, place in zip(frame.events, places, strict=True):
        axes.plot(curve.x, curve.y + place, color=figures.GREEN, linewidth=0.7)
    axes.set_yticks(places, [f"ch {number}" for number in range(len(places))])
    axes.set_ylabel("Events")


def _error(axes: Axes, frame: ScreenFrame) -> None:
    for signal in frame.signals:
        axes.plot(
            signal.iterate_error.x, signal.iterate_error.y, color=figures.ORANGE, linewidth=2.2
        )
    for curve in (*(signal.limit_error for signal in frame.signals), *frame.residuals):
        axes.plot(curve.x, curve.y, color=figures.BLUE)
    axes.set_ylabel("Residual" if frame.residuals else "Error")
    figures.si_axis(axes.yaxis, "V")
