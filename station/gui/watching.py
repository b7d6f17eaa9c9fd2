"""Running a window for a while, and timing its thread."""

import time

from pyqtgraph.Qt import QtCore

from station.gui.window import Window

_HEARTBEAT_MS = 5


class Watch(QtCore.QObject):
    """What the benchmark measures.

    Attributes:
        frames: How many different frames were painted, on the page that was shown at first.
        longest_stall: The most seconds for which the window's thread answered nothing.
    """

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self._window, self._painted = window, window.frame
        self._heart = QtCore.QTimer(self, timerType=QtCore.Qt.TimerType.PreciseTimer)
        self._heart.timeout.connect(self._beat)
        self._heart.start(_HEARTBEAT_MS)
        window.page.plots.scene().sigPrepareForPaint.connect(self._count)
        self.reset()

    def reset(self) -> None:
        self.frames, self.longest_stall, self._beaten = 0, 0.0, time.perf_counter()

    def run(self, seconds: float) -> None:
        loop = QtCore.QEventLoop()
        QtCore.QTimer.singleShot(round(1000 * seconds), loop.quit)
        loop.exec()

    def _beat(self) -> None:
        before, self._beaten = self._beaten, time.perf_counter()
        self.longest_stall = max(self.longest_stall, self._beaten - before)

    def _count(self) -> None:
        self.frames += self._window.frame is not self._painted
        self._painted = self._window.frame
