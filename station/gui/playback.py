"""The strip under the plots while a file is open."""

import math

from pyqtgraph.Qt import QtGui, QtWidgets

from station.gui.number_field import Number
from station.gui.widgets import Choice, label, set_tip, tool
from station.live.desk import Desk

_SPEEDS = (0.001, 0.01, 0.1, 1, 10, 100)


class PlaybackBar(QtWidgets.QWidget):
    """The position in a file, and which of its channels are shown."""

    def __init__(self, desk: Desk, actions: dict[str, QtGui.QAction]) -> None:
        super().__init__(visible=False)
        self._desk = desk
        self.position = Number("", (-math.inf, math.inf), step=1.0, digits=12)
        self.position.setButtonSymbols(self.position.ButtonSymbols.NoButtons)
        self.position.setFixedWidth(96)
        self.position.edited.connect(desk.scope.seek)
        self.length = label("", "muted")
        self.speed = Choice((f"× {speed:g}", speed) for speed in _SPEEDS)
        self.speed.edited.connect(self._set_speed)
        self.channel = Choice()
        self.input = Choice()
        self.speed.setMinimumContentsLength(6)
        for choice in (self.channel, self.input):
            choice.setMinimumContentsLength(13)
            choice.edited.connect(self._pick)
        set_tip(self.position, "Type a time in seconds to go there")
        set_tip(self.speed, "How fast the file plays")
        set_tip(self.channel, "Which of the file's channels holds the events")
        set_tip(self.input, "Which of the file's waveforms is the input")
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(82, 0, 8, 3)
        for widget in (self.position, self.length, self.speed):
            layout.addWidget(widget)
        layout.addStretch()
        for widget in (self.channel, self.input, tool(actions["close"], with_text=True)):
            layout.addWidget(widget)

    def refresh(self) -> None:
        playback = self._desk.playback
        self.setVisible(playback is not None)
        if playback is None:
            return
        first, last = playback.store.extent
        self.position.show_value(round(self._desk.scope.centre, 6))
        starts_near_zero = abs(first) < 0.01 * (last - first)
        extent = f"{last:.7g}" if starts_near_zero else f"{first:.7g} to {last:.7g}"
        self.length.setText(f"s of {extent} s")
        self.speed.show_value(playback.speed)
        self.channel.offer((f"Events: {name or 'auto'}", name) for name in playback.event_names)
        no_trace = "added file" if playback.second_input else "none"
        self.input.offer((f"Input: {name or no_trace}", name) for name in playback.input_names)
        for choice, value in ((self.channel, playback.channel), (self.input, playback.input)):
            choice.setVisible(choice.count() > 1)
            choice.show_value(value)

    def _set_speed(self, speed: float) -> None:
        if playback := self._desk.playback:
            playback.speed = speed

    def _pick(self) -> None:
        chosen = self.channel.value, self.input.value
        self._desk.submit_job("Reading", lambda: self._desk.pick(*chosen))
