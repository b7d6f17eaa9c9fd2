"""Where a board's recordings go, and their notes."""

from pathlib import Path

from pyqtgraph.Qt import QtWidgets

from station.gui.widgets import Form, Paragraph, button, row
from station.live.desk import Desk
from station.recording.chunks import MAX_TEXT

_SHOWN_NOTES, _SHOWN_LETTERS = 8, 300


class RecordingPanel(Form):
    """A note that is typed before a recording starts waits for this board's next one."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self.folder, self.file, self.notes = Paragraph(), Paragraph(), Paragraph("muted")
        self.note = QtWidgets.QLineEdit(placeholderText="Type, and press Enter", maxLength=MAX_TEXT)
        choose = row(self.folder, button("Choose…", "Pick another folder", self._choose))
        choose.layout().setStretch(0, 1)
        self.add("Folder", choose, "Recordings are named after the date and time, and go here")
        self.add("File", self.file, "The recording under way")
        self.add("Note", self.note, "A remark, kept in the recording with the board's time")
        self.add_wide(self.notes)
        self.note.returnPressed.connect(self._add_note)

    def toggle(self) -> None:
        """Start a recording, or end the one under way."""
        desk = self._desk
        if desk.board and desk.board.recording:
            desk.submit_board_job("Ending the recording", desk.board.end_recording)
        else:
            self._add_note()
            desk.submit_board_job("Starting the recording", desk.record)

    def refresh(self) -> None:
        board = self._desk.board
        recording, notes = board and board.recording, board.notes if board else []
        self.folder.say(str(self._desk.bench.folder))
        self.file.say(recording[0].name if recording else "none")
        self.notes.say("\n".join(note[:_SHOWN_LETTERS] for note in notes[-_SHOWN_NOTES:]))

    def _add_note(self) -> None:
        if (board := self._desk.board) and (text := self.note.text().strip()):
            self.note.clear()
            self._desk.submit_board_job("Adding the note", lambda: board.note(text))

    def _choose(self) -> None:
        title, bench = "Folder for recordings", self._desk.bench
        if chosen := QtWidgets.QFileDialog.getExistingDirectory(self, title, str(bench.folder)):
            bench.folder = Path(chosen)
