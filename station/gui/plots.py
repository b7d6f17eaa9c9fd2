"""The main plots: the signals, the events and the error, on one time axis.

The time axis never moves. It always runs from minus half a screen to plus half, and to pan or zoom
in time the plots ask for another frame through their signals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui

from firmware_interface.model import Floats, Waveform
from station.gui import theme
from station.gui.axes import CurveItem, Dots, Shade
from station.gui.lanes import VOLTS_STEP, Lane
from station.live.analysis import Analysis
from station.live.curves import NO_CURVE, Polyline, band_around, smooth_curves
from station.live.frame import CURSOR_NAMES, SIGMAS, ScreenFrame
from station.live.view import DIVISIONS, FEW_CHANNELS, ladder_step

_MAX_MARKS = 400  # of each kind that are drawn
_CURSOR_STEP = 0.01  # of the screen, for an arrow key
_EVENT_ROW = 2.8  # from one channel's events to the next, which each swing from -1 to 1
_MARK_HEIGHT = 0.4  # of a glitch's symbol, above the middle of its channel's row

# In pixels.
_LIMIT_WIDTH = 2
_INPUT_WIDTH = 8  # so that the input shows on both sides of a limit that lies on it
_AXIS_HEIGHT = 18
_LANE_SPACING = 5
_MARGINS = 6  # above and below, together
_MIN_ROW_HEIGHT = 15  # of one channel's events
_MIN_ERROR_HEIGHT = 52

# The lanes' shares of the height. The signal has all the rest.
_EVENTS_SHARE = 0.05
_ERROR_SHARE = 0.14
_RASTER_SHARE = 0.21

# A pixel of the raster is an index into these: no event, a channel that is not shown, and the rest.
_RASTER_COLOURS = (theme.SCREEN, theme.DISABLED, *theme.SERIES)
_NOT_SHOWN_COLOUR = 1
_FIRST_SERIES_COLOUR = 2


class _StoredCurve(NamedTuple):
    """The stored trace's curve, and what it was made from."""

    trace: Waveform | None
    duration: float
    curve: Polyline


class Plots(pg.GraphicsLayoutWidget):
    """A lane for the signals, one for their events, and one for the error.

    A raster of all channels can take the place of the last two.

    Attributes:
        boxing: Whether the next drag draws a box to zoom to.
    """

    zoomed = QtCore.Signal(int, float)  # steps towards a longer time base, and about what time
    boxed = QtCore.Signal(object)  # the box's first and last time, or None to keep the time base
    dragged = QtCore.Signal(float)  # seconds
    level_moved = QtCore.Signal(float)  # the trigger's, in volts
    cursors_moved = QtCore.Signal()
    picked = QtCore.Signal(int, bool)  # a row of the raster, and whether Ctrl was held

    _lanes: Sequence[Lane] = ()  # those that are shown; the base class resizes before __init__ ends

    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(220)
        self.setBackground(theme.SCREEN)
        self.setAccessibleName("Plots")
        self.ci.setContentsMargins(2, _MARGINS - 2, 14, 2)
        self.ci.setSpacing(_LANE_SPACING)
        self.boxing = False
        self.signal = Lane(self, "Signal", "V")
        self.error = Lane(self, "Error", "V")
        self.events = Lane(self, "", "")
        self.raster = Lane(self, "Channel", "")
        self._arranged_for: object = None
        self._duration = 0.0
        self._raster_rows = 0
        self._cursors = [-0.2, 0.2]  # in screens from the middle
        self._cursors_on = False
        self._stored_curve = _StoredCurve(None, 0.0, NO_CURVE)
        self._add_fixed_items()
        self.draw(ScreenFrame(0.0, 0.01), 0.0, Analysis(), None)

    @property
    def cursor_times(self) -> list[float] | None:
        """The cursors' seconds from the middle of the screen; None while they are off."""
        return [screens * self._duration for screens in self._cursors] if self._cursors_on else None

    def resizeEvent(self, event: Any) -> None:
        self._share_height()
        super().resizeEvent(event)

    def show_cursors(self, on: bool) -> None:
        self._cursors_on = on
        self._place_cursors()

    def keyPressEvent(self, event: QtGui.QKeyEvent) -> None:
        """Move cursor A with the arrows, and with Shift cursor B."""
        direction = {QtCore.Qt.Key.Key_Left: -1, QtCore.Qt.Key.Key_Right: 1}.get(event.key())
        if direction and self._cursors_on:
            cursor = 1 if event.modifiers() & QtCore.Qt.KeyboardModifier.ShiftModifier else 0
            screens = self._cursors[cursor] + direction * _CURSOR_STEP
            self._move_cursor(cursor, screens * self._duration)
        else:
            event.ignore()

    def handle_click(self, plot: pg.PlotItem, y: float, with_control: bool) -> None:
        """Pick the channel at the height ``y``, if the click was on the raster."""
        if plot is self.raster.plot:
            self.picked.emit(min(max(round(y), 0), self._raster_rows - 1), with_control)

    def zoom_volts(self, steps: int) -> None:
        """Widen the signal's range of volts by so many steps. Negative steps narrow it."""
        self.signal.zoom(VOLTS_STEP**steps)
        self.redraw()

    def move_volts(self, divisions: int) -> None:
        """Move the signals up by so many divisions."""
        low, high = self.signal.y_range
        self.signal.move(-divisions * (high - low) / DIVISIONS)
        self.redraw()

    def fit_volts(self) -> None:
        self.signal.fit()
        self.error.fit()
        self.redraw()

    def redraw(self) -> None:
        self.draw(*self._last_drawn)

    def draw(
        self, frame: ScreenFrame, level: float, analysis: Analysis, stored: Waveform | None
    ) -> None:
        """Draw a frame, with the trigger's level, the analysis's error band and a stored trace."""
        self._last_drawn = frame, level, analysis, stored
        sources = tuple(signal.number for signal in frame.signals)
        raster_rows = 0 if frame.raster is None else len(frame.raster)
        names = frame.scene.profile.names if frame.scene and frame.scene.profile else ()
        contents = (sources, frame.channels, raster_rows, frame.reconstructs, names)
        is_rearranged = contents != self._arranged_for
        if is_rearranged:
            self._arranged_for = contents
            self._raster_rows = raster_rows
            self._make_traces(frame)
            self._label_channels(frame)
            self._stack_lanes(frame)
        if is_rearranged or frame.duration != self._duration:
            self._set_duration(frame.duration)
        self._draw_signals(frame, level, stored)
        if frame.raster is not None:
            self._draw_raster(frame)
        else:
            self._draw_events(frame)
            self._draw_marks(frame)
            self._draw_errors(frame)
        self._draw_error_bands(frame, analysis)
        for lane in self._lanes:
            in_volts = lane in (self.signal, self.error)
            lane.gaps.cover(frame.gaps)
            lane.provisional.cover(frame.provisional if in_volts else ())
            lane.invalid.cover(frame.invalid if in_volts else ())

    def _draw_signals(self, frame: ScreenFrame, level: float, stored: Waveform | None) -> None:
        lane, has_rate = self.signal, bool(len(frame.rate))
        lane.set_unit("/s" if has_rate else "V")
        lane.rename("Event rate" if has_rate else "Signal")
        lane.follow(*frame.extremes)
        self.rate.draw(frame.rate, zoomed=lane.zoomed)
        has_many = len(frame.signals) > FEW_CHANNELS
        for index, signal in enumerate(frame.signals):
            input_trace, limit_trace = lane.traces[2 * index : 2 * index + 2]
            is_input_thin = has_many or not frame.reconstructs
            input_trace.draw(signal.input, thin=is_input_thin, zoomed=lane.zoomed)
            limit_trace.draw(signal.limit, thin=has_many and index > 0, zoomed=lane.zoomed)
        iterate = frame.signals[0].iterate if frame.signals else NO_CURVE
        self.iterate.draw(iterate, zoomed=lane.zoomed)
        cached = self._stored_curve
        if stored is not cached.trace or frame.duration != cached.duration:
            curve = smooth_curves(stored, *frame.screen)[0] if stored else NO_CURVE
            self._stored_curve = _StoredCurve(stored, frame.duration, curve)
        self.stored.draw(self._stored_curve.curve if frame.signals else NO_CURVE, zoomed=True)
        self._trigger_line.setVisible(bool(frame.signals))
        if not self._trigger_line.moving:
            self._trigger_line.setValue(level)

    def _draw_events(self, frame: ScreenFrame) -> None:
        self.events.draw(
            [
                Polyline(curve.x, curve.y - _EVENT_ROW * row)
                for row, curve in enumerate(frame.events)
            ]
        )

    def _draw_errors(self, frame: ScreenFrame) -> None:
        if not frame.reconstructs:
            return
        residuals = frame.residuals or [NO_CURVE] * len(frame.channels)
        iterate = frame.signals[0].iterate_error if frame.signals else NO_CURVE
        self.error.rename("Residual" if frame.residuals else "Error")
        self.error.draw([*residuals, *(signal.limit_error for signal in frame.signals), iterate])
        self.error.follow(-frame.largest_error, frame.largest_error)

    def _draw_raster(self, frame: ScreenFrame) -> None:
        assert frame.raster is not None and frame.scene is not None
        rows = self._raster_rows
        shown = np.array(frame.scene.view.shown_channels(rows))
        row_colours = np.full(rows, _NOT_SHOWN_COLOUR, np.uint8)
        row_colours[shown] = _FIRST_SERIES_COLOUR + shown % len(theme.SERIES)
        self.image.setImage(frame.raster * row_colours[:, None], autoLevels=False)
        self.image.setRect(QtCore.QRectF(-frame.duration / 2, -0.5, frame.duration, rows))
        self._chosen_row.setValue(int(shown[0]))

    def _draw_marks(self, frame: ScreenFrame) -> None:
        glitches = [
            mark for mark in frame.marks if mark.kind == "glitch" and mark.channel in frame.channels
        ]
        glitches = glitches[:: len(glitches) // _MAX_MARKS + 1]
        for dots, mended in ((self.mended, True), (self.unmended, False)):
            marks = [mark for mark in glitches if mark.mended == mended]
            times = np.array([mark.focus_time - frame.centre for mark in marks])
            rows = np.array([frame.channels.index(mark.channel) for mark in marks])
            dots.draw(Polyline(times, _MARK_HEIGHT - _EVENT_ROW * rows))
        overloads = [mark for mark in frame.marks if mark.kind == "overload"][:_MAX_MARKS]
        self.overloads.cover(
            [(mark.start - frame.centre, mark.stop - frame.centre) for mark in overloads]
        )

    def _draw_error_bands(self, frame: ScreenFrame, analysis: Analysis) -> None:
        """Draw the first signal's error band around its limit, and around the error's zero."""
        if not (frame.signals and len(analysis.sigma) and analysis.applies_to(frame)):
            self.signal.band.clear()
            self.error.band.clear()
            return
        # The error bars come later than their frame, so a moving picture gets their median.
        is_moving = analysis.frame is not frame

        def half_width(times: Floats) -> Floats | float:
            if is_moving:
                return SIGMAS * analysis.median_sigma
            return SIGMAS * np.interp(times, analysis.sigma.x, analysis.sigma.y)

        limit, error = frame.signals[0].limit, frame.signals[0].limit_error
        volts = half_width(limit.x) if len(limit) else 0.0
        is_over_a_pixel = np.max(volts) * self.signal.plot.height() > np.ptp(self.signal.y_range)
        if is_over_a_pixel:
            self.signal.band.draw(*band_around(limit, volts))
        else:
            self.signal.band.clear()

        zero = Polyline(error.x, 0 * error.y)  # broken wherever the error is
        if not len(zero):
            self.error.band.clear()
            return
        if is_moving and np.isfinite(zero.y).all():  # a rectangle needs only its ends
            zero = Polyline(zero.x[[0, -1]], zero.y[[0, -1]])
        self.error.band.draw(*band_around(zero, half_width(zero.x)))

    def _add_fixed_items(self) -> None:
        """Put on the lanes all that they have whichever channels are shown."""
        signal, events, raster = self.signal.plot, self.events.plot, self.raster.plot
        self.iterate = CurveItem(signal, theme.ITERATE, _LIMIT_WIDTH, dashed=True)
        self.stored = CurveItem(signal, theme.STORED)
        self.rate = CurveItem(signal, theme.EVENTS)
        self.iterate.setZValue(3)
        self.stored.setZValue(4)
        self._trigger_line = self.signal.add_line(0, theme.CAUTION + "50")
        self._trigger_line.addMarker("|>", 0.0, 9)
        self._trigger_line.sigDragged.connect(lambda line: self.level_moved.emit(line.value()))

        self.mended = Dots(events, theme.MARKS["glitch"], 13, "t")
        self.unmended = Dots(events, theme.MARKS["glitch"], 13, "x")
        brush = QtGui.QBrush(pg.mkColor(theme.ALARM), QtCore.Qt.BrushStyle.DiagCrossPattern)
        self.overloads = Shade(events, brush)

        palette = np.zeros((256, 3), np.uint8)
        for index, colour in enumerate(_RASTER_COLOURS):
            palette[index] = pg.mkColor(colour).getRgb()[:3]
        self.image = pg.ImageItem(axisOrder="row-major", lut=palette, levels=(0, 255))
        self.image.setZValue(-200)
        raster.addItem(self.image, ignoreBounds=True)
        raster.invertY()
        self._chosen_row = pg.InfiniteLine(angle=0, pen=pg.mkPen(theme.TEXT + "40"))
        self._chosen_row.addMarker("|>", 0.0, 9)
        raster.addItem(self._chosen_row, ignoreBounds=True)

        for lane in (self.signal, self.events, self.error, self.raster):
            for cursor, line in enumerate(lane.cursors):
                line.sigDragged.connect(
                    lambda line, cursor=cursor: self._move_cursor(cursor, line.value())
                )
        for line, letter in zip(self.signal.cursors, CURSOR_NAMES, strict=True):
            pg.InfLineLabel(line, letter, position=0.97, color=theme.CURSOR)

    def _make_traces(self, frame: ScreenFrame) -> None:
        """Give each lane a trace for each of its curves, in the order in which they are drawn."""
        source_colours = [theme.colour_of(signal.number) for signal in frame.signals]
        channel_colours = [theme.colour_of(channel) for channel in frame.channels]

        plot, traces = self.signal.plot, []
        for index, colour in enumerate(source_colours):
            input_trace = CurveItem(
                plot, theme.INPUT, _INPUT_WIDTH, antialias=False, thin_colour=theme.MUTED
            )
            limit_trace = CurveItem(plot, colour, _LIMIT_WIDTH)
            limit_trace.setZValue(2 if index == 0 else 1)  # the chosen source lies on top
            traces += [input_trace, limit_trace]
        self.signal.replace_traces(traces)

        event_colours = channel_colours
        if _has_one_channel(frame):
            event_colours = [theme.EVENTS] * len(frame.channels)
        self.events.replace_traces(
            [CurveItem(self.events.plot, colour, antialias=False) for colour in event_colours]
        )
        # These are for the residuals, the limits' errors and the iterate's error.
        error_colours = [*channel_colours, *source_colours, theme.ITERATE]
        self.error.replace_traces([CurveItem(self.error.plot, colour) for colour in error_colours])

    def _label_channels(self, frame: ScreenFrame) -> None:
        """Set the upright axes of the events and of the raster, with a row for each channel."""
        profile = frame.scene.profile if frame.scene else None
        name_of = profile.name_of if profile and profile.names else str
        ticks = [
            (-_EVENT_ROW * row, f"ch {name_of(channel)}")
            for row, channel in enumerate(frame.channels)
        ]
        lowest_row = -_EVENT_ROW * max(len(ticks) - 1, 0)
        events = self.events.plot
        events.getAxis("left").setTicks([[(0, "Events")] if _has_one_channel(frame) else ticks])
        events.setYRange(lowest_row - _EVENT_ROW / 2, _EVENT_ROW / 2, padding=0)
        self.raster.plot.setYRange(-0.5, max(self._raster_rows, 1) - 0.5, padding=0)

    def _stack_lanes(self, frame: ScreenFrame) -> None:
        """Show the lanes that the frame needs. Only the lowest has labels on its time axis."""
        if self._raster_rows:
            lanes = [self.signal, self.raster]
        elif frame.reconstructs:
            lanes = [self.signal, self.events, self.error]
        else:
            lanes = [self.signal, self.events]
        if lanes != self._lanes:
            for lane in self._lanes:
                self.ci.removeItem(lane.plot)
            self._lanes = lanes
            for row, lane in enumerate(lanes):
                self.ci.addItem(lane.plot, row, 0)
                lane.plot.getAxis("bottom").setStyle(showValues=lane is lanes[-1])
        self._share_height()

    def _share_height(self) -> None:
        """Set each lane's height. Qt's stretch factors would not respect a minimum."""
        if not self._lanes:
            return
        room = self.height() - _AXIS_HEIGHT - _MARGINS - _LANE_SPACING * (len(self._lanes) - 1)
        heights = {
            self.events: max(_EVENTS_SHARE * room, _MIN_ROW_HEIGHT * len(self.events.traces) + 2),
            self.error: max(_ERROR_SHARE * room, _MIN_ERROR_HEIGHT),
            self.raster: _RASTER_SHARE * room,
        }
        heights[self.signal] = max(room - sum(heights[lane] for lane in self._lanes[1:]), 1)
        for lane in self._lanes:
            height = int(heights[lane])
            if lane is self._lanes[-1]:
                height += _AXIS_HEIGHT
            lane.plot.setMinimumHeight(height)
            lane.plot.setMaximumHeight(height)

    def _set_duration(self, duration: float) -> None:
        self._duration = duration
        is_on_ladder = ladder_step(duration * 0.99, 1) == duration  # so a division is round too
        for lane in self._lanes:
            lane.plot.setXRange(-duration / 2, duration / 2, padding=0)
            lane.plot.getAxis("bottom").step = duration / DIVISIONS if is_on_ladder else None
        self._place_cursors()

    def _move_cursor(self, cursor: int, time: float) -> None:
        self._cursors[cursor] = min(max(time / self._duration, -0.5), 0.5)
        self._place_cursors()

    def _place_cursors(self) -> None:
        for lane in self._lanes:
            for line, screens in zip(lane.cursors, self._cursors, strict=True):
                line.setValue(screens * self._duration)
                line.setVisible(self._cursors_on)
        self.cursors_moved.emit()


def _has_one_channel(frame: ScreenFrame) -> bool:
    return not frame.scene or frame.scene.channels == 1
