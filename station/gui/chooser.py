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

_MAX_RECENT = 6  # addresses that were used before, and stay in the list


class BoardChooser(QtWidgets.QComboBox):
    """The address field. Only Connect or Enter opens a port; listing or picking it does not.

    ``may_leave`` is called first, and returns whether the user accepts losing any unsaved work.
    """

    def __init__(self, session: Session, may_leave: Callable[[], bool]) -> None:
        super().__init__(editable=True, insertPolicy=QtWidgets.QComboBox.InsertPolicy.NoInsert)
        self.setCompleter(None)
        self.setFixedWidth(360)
        self.lineEdit().setPlaceholderText("A port, a VISA resource or sim://…")
        self.lineEdit().returnPressed.connect(self.connect_board)
        self.activated.connect(lambda index: self.setEditText(self.itemData(index)))
        set_tip(
            self,
            "The board: sim://asdm, a serial port, a VISA resource, text://PORT or "
            "scope://RESOURCE?events=CH2&input=CH1",
        )
        self._may_leave = may_leave
        self.recent: list[str] = []
        self._session = session
        self._finder = Worker("discovery", session.log)
        self._discovered: list[discovery.Device] = []
        self._listed: list[discovery.Device] = []
        self._shown_board: object = None
        self._finder.submit("Looking for boards", self._discover)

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
            self._finder.submit("Looking for boards", self._discover)
        super().showPopup()

    def refresh(self) -> None:
        if (board := self._session.board) is not self._shown_board:
            self._shown_board = board
            if board:
                self.recent = list(dict.fromkeys([board.address, *self.recent]))[:_MAX_RECENT]
                self.setEditText(board.address)
                self.lineEdit().setCursorPosition(0)
        devices = {device.address: device for device in self._discovered}
        for name in PRESETS:
            devices[f"sim://{name}"] = discovery.Device(f"sim://{name}", "simulated")
        for address in self.recent:
            devices.setdefault(address, discovery.Device(address, "used before"))
        if list(devices.values()) != self._listed:
            self._fill_list(list(devices.values()))

    def _discover(self) -> None:
        self._discovered = discovery.serial_ports() + discovery.usb_instruments()

    def _fill_list(self, devices: list[discovery.Device]) -> None:
        typed = self.currentText()
        self._listed = devices
        self.clear()
        for index, device in enumerate(devices):
            self.addItem(f"{device.address}    {device.description}", device.address)
            tip = f"<p>{html.escape(device.problem or device.description)}</p>"
            self.setItemData(index, tip, QtCore.Qt.ItemDataRole.ToolTipRole)
        self.view().setMinimumWidth(min(self.view().sizeHintForColumn(0) + 24, 700))
        self.setCurrentIndex(-1)
        self.setEditText(typed)
        self.lineEdit().setCursorPosition(0)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # scrolling must not change the address
