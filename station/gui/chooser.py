"""The field for a board's address, with a list of likely ones."""

import html
from collections.abc import Callable
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.instruments import discovery
from firmware_interface.simulator.presets import PRESETS
from station.gui.widgets import set_tip
from station.live.session import Session
from station.live.threads import Worker

_REMEMBERED = 6


class BoardChooser(QtWidgets.QComboBox):
    """Listing a port does not open it, and neither does picking it: only Connect or Enter does."""

    def __init__(self, session: Session, may_leave: Callable[[], bool]) -> None:
        super().__init__(editable=True, insertPolicy=QtWidgets.QComboBox.InsertPolicy.NoInsert)
        self.setCompleter(None)
        self.setFixedWidth(360)
        self.lineEdit().setPlaceholderText("A port, a VISA resource or sim://…")
        self.lineEdit().returnPressed.connect(self.connect_board)
        self.activated.connect(lambda place: self.setEditText(self.itemData(place)))
        set_tip(
            self,
            "The board: sim://asdm, a serial port, a VISA resource, text://PORT or "
            "scope://RESOURCE?events=CH2&input=CH1",
        )
        self._may_leave = may_leave
        self.recent: list[str] = []
        self._session, self._finder = session, Worker("discovery", session.log)
        self._found: list[discovery.Device] = []
        self._listed: list[discovery.Device] = []
        self._board: object = None
        self._finder.submit("Looking for boards", self._look)

    def connect_board(self) -> None:
        address = self.currentText().strip()
        if not self._may_leave():
            return
        session = self._session
        session.bench.board_jobs.submit(
            f"Connecting to {address}", lambda: session.connect(address)
        )

    def showPopup(self) -> None:
        if not self._finder.activity:
            self._finder.submit("Looking for boards", self._look)
        super().showPopup()

    def refresh(self) -> None:
        if (board := self._session.board) is not self._board:
            self._board = board
            if board:
                self.recent = list(dict.fromkeys([board.address, *self.recent]))[:_REMEMBERED]
                self.setEditText(board.address)
                self.lineEdit().setCursorPosition(0)
        devices = {device.address: device for device in self._found}
        for name in PRESETS:
            devices[f"sim://{name}"] = discovery.Device(f"sim://{name}", "simulated")
        for address in self.recent:
            devices.setdefault(address, discovery.Device(address, "used before"))
        if list(devices.values()) != self._listed:
            self._list(list(devices.values()))

    def _look(self) -> None:
        self._found = discovery.serial_ports() + discovery.usb_instruments()

    def _list(self, devices: list[discovery.Device]) -> None:
        typed, self._listed = self.currentText(), devices
        self.clear()
        for place, device in enumerate(devices):
            self.addItem(f"{device.address}    {device.description}", device.address)
            tip = f"<p>{html.escape(device.problem or device.description)}</p>"
            self.setItemData(place, tip, QtCore.Qt.ItemDataRole.ToolTipRole)
        self.view().setMinimumWidth(min(self.view().sizeHintForColumn(0) + 24, 700))
        self.setCurrentIndex(-1)
        self.setEditText(typed)
        self.lineEdit().setCursorPosition(0)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()
