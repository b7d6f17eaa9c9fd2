"""The calibrations that are kept: list, compare and restore."""

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import Profile
from station.calibrate.store import KeptCalibration, comparison_rows
from station.gui.dialogs import Dialogs
from station.gui.widgets import Form, Paragraph, TextTable, button, row, set_tip
from station.live.desk import Desk


class HistoryPanel(Form):
    """A list of the kept profiles, and a comparison of the picked one with that in use."""

    def __init__(self, desk: Desk, dialogs: Dialogs) -> None:
        super().__init__()
        self._desk = desk
        self._dialogs = dialogs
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
            "Use none",
            "Go back to the board's or file's own profile. Nothing is deleted",
            self._reset,
        )
        self.table = TextTable()
        self._empty = Paragraph("muted")
        self.add_wide(self.entries, row(self.restore, self.save, self.reset), self._empty)
        self.add_wide(self.table)
        self.entries.currentRowChanged.connect(lambda _: self._compare())

    @property
    def picked(self) -> KeptCalibration | None:
        index = self.entries.currentRow()
        return self._listed[index] if 0 <= index < len(self._listed) else None

    def refresh(self) -> None:
        keeper, source = self._desk.bench.keeper, self._desk.source
        listed, in_use = keeper.listed_for(source), source and keeper.entry_in_use(source)
        if [kept.path for kept in listed] != [kept.path for kept in self._listed]:
            self._listed = listed
            self.entries.clear()
            self.entries.addItems([""] * len(listed))
            not_in_use = (index for index, entry in enumerate(listed) if entry != in_use)
            self.entries.setCurrentRow(next(not_in_use, 0))
        for index, kept in enumerate(listed):
            owner = "" if source and kept.board == source.store_name else f"{kept.board}: "
            text = f"{owner}{kept.date.astimezone():%Y-%m-%d %H:%M}, {kept}"
            self.entries.item(index).setText(f"{text} (in use)" if kept == in_use else text)
        self._empty.show_text("" if listed else "Each calibration is kept here, with its board.")
        self.reset.setEnabled(bool(source and source.profile != source.default_profile))
        self._compare()

    def _compare(self) -> None:
        source, picked = self._desk.source, self.picked
        profile = source and source.profile
        self.restore.setEnabled(bool(source and picked and picked.profile != profile))
        self.save.setEnabled(picked is not None)
        channel = self._desk.shown_channels[0]
        if (picked, profile, channel) == self._compared:
            return
        self._compared = picked, profile, channel
        rows = []
        if picked:
            in_use = profile or picked.profile
            rows = comparison_rows(
                _one_channel(picked.profile, channel), _one_channel(in_use, channel)
            )
        if not profile:
            rows = [(name, value, "-", "") for name, value, *_ in rows]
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
    """Return one channel of a chip's profile, if it has that channel. Others stay whole."""
    count = len(profile.channels)
    return profile.of_channel(channel) if count > 1 and channel < count else profile
