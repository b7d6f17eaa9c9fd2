"""The calibrations that are kept: list, compare and restore."""

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import Profile
from station.calibrate.store import KeptCalibration, compared
from station.gui.dialogs import Dialogs
from station.gui.widgets import Form, Paragraph, TextTable, button, row, set_tip
from station.live.desk import Desk


class HistoryPanel(Form):
    def __init__(self, desk: Desk, dialogs: Dialogs) -> None:
        super().__init__()
        self._desk, self._dialogs = desk, dialogs
        self._listed: list[KeptCalibration] = []
        self._compared: object = None
        self.entries = QtWidgets.QListWidget()
        self.entries.setFixedHeight(110)
        self.entries.setWordWrap(True)
        self.entries.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Fixed
        )
        self.entries.setHorizontalScrollBarPolicy(QtCore.Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        set_tip(self.entries, "This board's profiles, then those of others. Pick one to compare it")
        self.restore = button("Restore", "Use the one that is picked, now and next time", self._use)
        self.save = button("Save…", "Write the one that is picked to a file", self._save)
        self.reset = button(
            "Use none", "Go back to what the board or file brings. Nothing is deleted", self._reset
        )
        self.table = TextTable()
        self._empty = Paragraph("muted")
        self.add_wide(self.entries, row(self.restore, self.save, self.reset), self._empty)
        self.add_wide(self.table)
        self.entries.currentRowChanged.connect(lambda _: self._compare())

    @property
    def picked(self) -> KeptCalibration | None:
        place = self.entries.currentRow()
        return self._listed[place] if 0 <= place < len(self._listed) else None

    def refresh(self) -> None:
        keeper, source = self._desk.bench.keeper, self._desk.source
        listed, used = keeper.listed_for(source), source and keeper.entry_in_use(source)
        if [kept.path for kept in listed] != [kept.path for kept in self._listed]:
            self._listed = listed
            self.entries.clear()
            self.entries.addItems([""] * len(listed))
            self.entries.setCurrentRow(next((k for k, e in enumerate(listed) if e != used), 0))
        for place, kept in enumerate(listed):
            whose = "" if source and kept.board == source.store_name else f"{kept.board}: "
            text = f"{whose}{kept.date.astimezone():%Y-%m-%d %H:%M}, {kept}"
            self.entries.item(place).setText(f"{text} (in use)" if kept == used else text)
        self._empty.say("" if listed else "Each calibration is kept here, with its board.")
        self.reset.setEnabled(bool(source and source.profile != source.default_profile))
        self._compare()

    def _compare(self) -> None:
        source, picked = self._desk.source, self.picked
        profile = source and source.profile
        self.restore.setEnabled(bool(source and picked and picked.profile != profile))
        self.save.setEnabled(picked is not None)
        channel = self._desk.shown_channels[0]
        if (picked, profile, channel) != self._compared:
            self._compared, rows = (picked, profile, channel), []
            if picked:
                both = picked.profile, profile or picked.profile
                rows = compared(*(_one_channel(each, channel) for each in both))
            rows = rows if profile else [(name, value, "-", "") for name, value, *_ in rows]
            self.table.fill([("", "Picked", "In use", "Change"), *rows] if rows else [])

    def _use(self) -> None:
        desk = self._desk
        if (picked := self.picked) and (source := desk.source):
            desk.submit_job(
                "Restoring", lambda: desk.bench.keeper.use(source, picked.profile, picked.method)
            )

    def _reset(self) -> None:
        desk = self._desk
        if source := desk.source:
            desk.submit_job(
                "Restoring", lambda: desk.bench.keeper.use(source, source.default_profile)
            )

    def _save(self) -> None:
        if picked := self.picked:
            self._dialogs.save("profile", "board.toml", picked.profile.save)


def _one_channel(profile: Profile, channel: int) -> Profile:
    """A chip's profiles are compared on the chosen channel."""
    return profile.of_channel(channel) if 1 < len(profile.channels) > channel else profile
