"""Where a board's recordings go, and their notes."""

from pathlib import Path

from pyqtgraph.Qt import QtWidgets

from station.gui.widgets import Form, Paragraph, button, wide_first_row
from station.live.desk import Desk
from station.recording.chunks import MAX_TEXT

_SHOWN_NOTES = 8  # the newest
_SHOWN_LETTERS = 300  # of each


class RecordingPanel(Form):
    """The folder, the file and the notes. A note typed between recordings waits for the next."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self.folder = Paragraph()
        self.file = Paragraph()
        self.notes = Paragraph("muted")
        self.note = QtWidgets.QLineEdit(placeholderText="Type, and press Enter", maxLength=MAX_TEXT)
        choose = wide_first_row(self.folder, button("Choose…", "Pick another folder", self._choose))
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
        recording = board.recording if board else None
        notes = board.notes if board else []
        self.folder.show_text(str(self._desk.bench.folder))
        self.file.show_text(recording.path.name if recording else "none")
        self.notes.show_text("\n".join(note[:_SHOWN_LETTERS] for note in notes[-_SHOWN_NOTES:]))

    def _add_note(self) -> None:
        if (board := self._desk.board) and (text := self.note.text().strip()):
            self.note.clear()
            self._desk.submit_board_job("Adding the note", lambda: board.note(text))

    def _choose(self) -> None:
        title, bench = "Folder for recordings", self._desk.bench
        if chosen := QtWidgets.QFileDialog.getExistingDirectory(self, title, str(bench.folder)):
            bench.folder = Path(chosen)
