"""The signals, the events and the error, on one time axis."""

from collections.abc import Sequence
from typing import Any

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

_MOST_MARKS = 400
_CURSOR_STEP = 0.01  # of the screen, for an arrow key
_ROW = 2.8  # from one channel's events to the next, which each swing from -1 to 1
_BOLD = 2  # pixels, like all that follow
_AXIS_HEIGHT, _SPACING, _MARGINS = 18, 5, 6
_ROW_HEIGHT, _LEAST_ERROR_HEIGHT = 15, 52
# Of the plots' height. The signal has all the rest.
_EVENTS_SHARE, _ERROR_SHARE, _RASTER_SHARE = 0.05, 0.14, 0.21


class Plots(pg.GraphicsLayoutWidget):
    """A lane for the signals, one for their events, and one for the error.

    A raster of all channels takes the place of the last two.
    """

    zoomed = QtCore.Signal(int, float)  # steps towards a longer time base, and about what time
    boxed = QtCore.Signal(object)  # its first and last time, or None to keep the time base
    dragged = QtCore.Signal(float)  # seconds
    level_moved = QtCore.Signal(float)
    cursors_moved = QtCore.Signal()
    picked = QtCore.Signal(int, bool)  # a row of the raster, and whether Ctrl was held

    _lanes: Sequence[Lane] = ()  # the base class resizes before it has been built

    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(220)
        self.setBackground(theme.SCREEN)
        self.setAccessibleName("Plots")
        self.ci.setContentsMargins(2, _MARGINS - 2, 14, 2)
        self.ci.setSpacing(_SPACING)
        self.boxing = False  # whether a drag draws a box
        self.signal, self.error = Lane(self, "Signal", "V"), Lane(self, "Error", "V")
        self.events, self.raster = Lane(self, "", ""), Lane(self, "Channel", "")
        self._arrangement: object = None
        self._span, self._rows = 0.0, 0
        self._cursors, self._cursors_on = [-0.2, 0.2], False  # in screens from the middle
        self._stored: tuple[Waveform | None, float, Polyline] = None, 0.0, NO_CURVE
        self._furnish()
        self.draw(ScreenFrame(0.0, 0.01), 0.0, Analysis(), None)

    @property
    def cursor_times(self) -> list[float] | None:
        """Seconds from the middle of the screen, if the cursors are on."""
        return [place * self._span for place in self._cursors] if self._cursors_on else None

    def resizeEvent(self, event: Any) -> None:
        self._share_height()
        super().resizeEvent(event)

    def show_cursors(self, on: bool) -> None:
        self._cursors_on = on
        self._place_cursors()

    def keyPressEvent(self, event: QtGui.QKeyEvent) -> None:
        """The arrows move cursor A, and with Shift cursor B."""
        step = {QtCore.Qt.Key.Key_Left: -1, QtCore.Qt.Key.Key_Right: 1}.get(event.key())
        if step and self._cursors_on:
            number = int(bool(event.modifiers() & QtCore.Qt.KeyboardModifier.ShiftModifier))
            self._move_cursor(number, (self._cursors[number] + step * _CURSOR_STEP) * self._span)
        else:
            event.ignore()

    def click(self, plot: pg.PlotItem, height: float, with_control: bool) -> None:
        """Take a click at a height of one of the lanes."""
        if plot is self.raster.plot:
            self.picked.emit(min(max(round(height), 0), self._rows - 1), with_control)

    def zoom_volts(self, steps: int) -> None:
        self.signal.zoom(VOLTS_STEP**steps)
        self.redraw()

    def move_volts(self, divisions: int) -> None:
        low, high = self.signal.volts
        self.signal.move(-divisions * (high - low) / DIVISIONS)
        self.redraw()

    def fit_volts(self) -> None:
        self.signal.fit()
        self.error.fit()
        self.redraw()

    def redraw(self) -> None:
        self.draw(*self._drawn)

    def draw(
        self, frame: ScreenFrame, level: float, analysis: Analysis, stored: Waveform | None
    ) -> None:
        self._drawn = frame, level, analysis, stored
        sources = tuple(signal.number for signal in frame.signals)
        rows = 0 if frame.raster is None else len(frame.raster)
        names = frame.scene.profile.names if frame.scene and frame.scene.profile else ()
        arrangement = (sources, frame.channels, rows, frame.reconstructs, names)
        if arrangement != self._arrangement:
            self._arrangement, self._span, self._rows = arrangement, 0.0, rows
            self._arrange(frame)
        if frame.duration != self._span:
            self._set_span(frame.duration)
        self._draw_signals(frame, level, stored)
        if frame.raster is not None:
            self._draw_raster(frame)
        else:
            self.events.draw([Polyline(c.x, c.y - _ROW * k) for k, c in enumerate(frame.events)])
            self._draw_marks(frame)
            self._draw_errors(frame)
        self._draw_bands(frame, analysis)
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
        is_crowd = len(frame.signals) > FEW_CHANNELS
        for place, signal in enumerate(frame.signals):
            known, limit = lane.traces[2 * place : 2 * place + 2]
            known.draw(signal.input, is_crowd or not frame.reconstructs, lane.zoomed)
            limit.draw(signal.limit, is_crowd and place > 0, lane.zoomed)
        self.iterate.draw(
            frame.signals[0].iterate if frame.signals else NO_CURVE, zoomed=lane.zoomed
        )
        if stored is not self._stored[0] or frame.duration != self._stored[1]:
            curve = (
                smooth_curves(stored, -frame.duration / 2, frame.duration / 2)[0]
                if stored
                else NO_CURVE
            )
            self._stored = stored, frame.duration, curve
        self.stored.draw(self._stored[2] if frame.signals else NO_CURVE, zoomed=True)
        self._level.setVisible(bool(frame.signals))
        if not self._level.moving:
            self._level.setValue(level)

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
        colours = np.ones(self._rows, np.uint8)
        shown = np.array(frame.scene.view.shown_channels(self._rows))
        colours[shown] = 2 + shown % len(theme.SERIES)
        self.image.setImage(frame.raster * colours[:, None], autoLevels=False)
        self.image.setRect(QtCore.QRectF(-frame.duration / 2, -0.5, frame.duration, self._rows))
        self._chosen_row.setValue(int(shown[0]))

    def _draw_marks(self, frame: ScreenFrame) -> None:
        glitches = [m for m in frame.marks if m.kind == "glitch" and m.channel in frame.channels]
        glitches = glitches[:: len(glitches) // _MOST_MARKS + 1]
        for dots, mended in ((self.mended, True), (self.unmended, False)):
            own = [mark for mark in glitches if mark.mended == mended]
            times = np.array([mark.focus_time - frame.centre for mark in own])
            heights = np.array([0.4 - _ROW * frame.channels.index(mark.channel) for mark in own])
            dots.draw(Polyline(times, heights))
        overloads = [mark for mark in frame.marks if mark.kind == "overload"][:_MOST_MARKS]
        self.overloads.cover([(m.start - frame.centre, m.stop - frame.centre) for m in overloads])

    def _draw_bands(self, frame: ScreenFrame, analysis: Analysis) -> None:
        """Draw the first signal's error band around its limit, and around the error's zero."""
        if not (frame.signals and len(analysis.sigma) and analysis.applies_to(frame)):
            self.signal.band.draw()
            self.error.band.draw()
            return

        def reach(times: Floats) -> Floats | float:
            """The error bars come later than their frame, so a moving picture gets their median."""
            if analysis.frame is not frame:
                return SIGMAS * analysis.median_sigma
            return SIGMAS * np.interp(times, analysis.sigma.x, analysis.sigma.y)

        limit, error = frame.signals[0].limit, frame.signals[0].limit_error
        volts = reach(limit.x) if len(limit) else 0.0
        is_seen = np.max(volts) * self.signal.plot.height() > np.ptp(self.signal.volts)
        self.signal.band.draw(*band_around(limit, volts) if is_seen else ())
        zero = Polyline(error.x, 0 * error.y)  # broken where the error is
        if len(zero) and analysis.frame is not frame and np.isfinite(zero.y).all():
            zero = Polyline(zero.x[[0, -1]], zero.y[[0, -1]])
        self.error.band.draw(*band_around(zero, reach(zero.x)) if len(zero) else ())

    def _furnish(self) -> None:
        """Put on the lanes all that they have whichever channels are shown."""
        signal, events, raster = self.signal.plot, self.events.plot, self.raster.plot
        self.iterate = CurveItem(signal, theme.ITERATE, _BOLD, dashed=True)
        self.stored, self.rate = CurveItem(signal, theme.STORED), CurveItem(signal, theme.EVENTS)
        self.iterate.setZValue(3)
        self.stored.setZValue(4)
        self._level = self.signal.add_line(0, theme.CAUTION + "50")
        self._level.addMarker("|>", 0.0, 9)
        self._level.sigDragged.connect(lambda line: self.level_moved.emit(line.value()))
        self.mended = Dots(events, theme.MARKS["glitch"], 13, "t")
        self.unmended = Dots(events, theme.MARKS["glitch"], 13, "x")
        brush = QtGui.QBrush(pg.mkColor(theme.ALARM), QtCore.Qt.BrushStyle.DiagCrossPattern)
        self.overloads = Shade(events, brush)
        colours = (theme.SCREEN, theme.DISABLED, *theme.SERIES)
        table = np.zeros((256, 3), np.uint8)
        table[: len(colours)] = [pg.mkColor(colour).getRgb()[:3] for colour in colours]
        self.image = pg.ImageItem(axisOrder="row-major", lut=table, levels=(0, 255))
        self.image.setZValue(-200)
        raster.addItem(self.image, ignoreBounds=True)
        raster.invertY()
        self._chosen_row = pg.InfiniteLine(angle=0, pen=pg.mkPen(theme.TEXT + "40"))
        self._chosen_row.addMarker("|>", 0.0, 9)
        raster.addItem(self._chosen_row, ignoreBounds=True)
        for lane in (self.signal, self.events, self.error, self.raster):
            for number, line in enumerate(lane.cursors):
                line.sigDragged.connect(lambda line, n=number: self._move_cursor(n, line.value()))
        for line, letter in zip(self.signal.cursors, CURSOR_NAMES, strict=True):
            pg.InfLineLabel(line, letter, position=0.97, color=theme.CURSOR)

    def _arrange(self, frame: ScreenFrame) -> None:
        """Give each lane the curves of the channels shown, and stack the lanes that are needed."""
        signal, events, error = self.signal.plot, self.events.plot, self.error.plot
        traces = []
        for place, shown in enumerate(frame.signals):
            traces.append(CurveItem(signal, theme.INPUT, 8, round=False, thin_colour=theme.MUTED))
            traces.append(CurveItem(signal, theme.colour_of(shown.number), _BOLD))
            traces[-1].setZValue(1 if place else 2)
        self.signal.refill(traces)
        is_one = not frame.scene or frame.scene.channels == 1
        colours = [theme.colour_of(number) for number in frame.channels]
        self.events.refill(
            [CurveItem(events, theme.EVENTS if is_one else own, round=False) for own in colours]
        )
        colours += [*(theme.colour_of(shown.number) for shown in frame.signals), theme.ITERATE]
        self.error.refill([CurveItem(error, colour) for colour in colours])

        profile = frame.scene and frame.scene.profile
        called = profile.name_of if profile and profile.names else str
        ticks = [(-_ROW * place, f"ch {called(n)}") for place, n in enumerate(frame.channels)]
        events.getAxis("left").setTicks([[(0, "Events")] if is_one else ticks])
        events.setYRange(-_ROW * max(len(ticks) - 1, 0) - _ROW / 2, _ROW / 2, padding=0)
        self.raster.plot.setYRange(-0.5, max(self._rows, 1) - 0.5, padding=0)

        lower = [self.raster] if self._rows else [self.events, *[self.error] * frame.reconstructs]
        if (lanes := [self.signal, *lower]) != self._lanes:
            for lane in self._lanes:
                self.ci.removeItem(lane.plot)
            self._lanes = lanes
            for place, lane in enumerate(lanes):
                self.ci.addItem(lane.plot, place, 0)
                lane.plot.getAxis("bottom").setStyle(showValues=lane is lanes[-1])
        self._share_height()

    def _share_height(self) -> None:
        """By hand, since Qt's stretch factors know no least height."""
        if not self._lanes:
            return
        room = self.height() - _AXIS_HEIGHT - _MARGINS - _SPACING * (len(self._lanes) - 1)
        heights = {
            self.events: max(_EVENTS_SHARE * room, _ROW_HEIGHT * len(self.events.traces) + 2),
            self.error: max(_ERROR_SHARE * room, _LEAST_ERROR_HEIGHT),
            self.raster: _RASTER_SHARE * room,
        }
        heights[self.signal] = max(room - sum(heights[lane] for lane in self._lanes[1:]), 1)
        for lane in self._lanes:
            height = int(heights[lane]) + _AXIS_HEIGHT * (lane is self._lanes[-1])
            lane.plot.setMinimumHeight(height)
            lane.plot.setMaximumHeight(height)

    def _set_span(self, span: float) -> None:
        self._span, is_round = span, ladder_step(span * 0.99, 1) == span
        for lane in self._lanes:
            lane.plot.setXRange(-span / 2, span / 2, padding=0)
            lane.plot.getAxis("bottom").step = span / DIVISIONS if is_round else None
        self._place_cursors()

    def _move_cursor(self, number: int, time: float) -> None:
        self._cursors[number] = min(max(time / self._span, -0.5), 0.5)
        self._place_cursors()

    def _place_cursors(self) -> None:
        for lane in self._lanes:
            for line, place in zip(lane.cursors, self._cursors, strict=True):
                line.setValue(place * self._span)
                line.setVisible(self._cursors_on)
        self.cursors_moved.emit()
