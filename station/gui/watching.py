"""Running a window for a while, and timing its thread."""

import time

from pyqtgraph.Qt import QtCore

from station.gui.window import Window

_HEARTBEAT_MS = 5


class Watch(QtCore.QObject):
    """Measures how smoothly a window runs, for the benchmark.

    Attributes:
        frames: How many different frames were painted, on the page that was shown at first.
        longest_stall: The most seconds for which the window's thread answered nothing.
    """

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self._window = window
        self._last_painted = window.frame
        self._heartbeat = QtCore.QTimer(self, timerType=QtCore.Qt.TimerType.PreciseTimer)
        self._heartbeat.timeout.connect(self._beat)
        self._heartbeat.start(_HEARTBEAT_MS)
        window.page.plots.scene().sigPrepareForPaint.connect(self._count_frame)
        self.reset()

    def reset(self) -> None:
        self.frames = 0
        self.longest_stall = 0.0
        self._last_beat = time.perf_counter()

    def run(self, seconds: float) -> None:
        """Run Qt's event loop for so many seconds."""
        loop = QtCore.QEventLoop()
        QtCore.QTimer.singleShot(round(1000 * seconds), loop.quit)
        loop.exec()

    def _beat(self) -> None:
        now = time.perf_counter()
        self.longest_stall = max(self.longest_stall, now - self._last_beat)
        self._last_beat = now

    def _count_frame(self) -> None:
        if self._window.frame is not self._last_painted:
            self.frames += 1
            self._last_painted = self._window.frame
