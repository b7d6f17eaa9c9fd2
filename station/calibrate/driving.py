"""Driving a board's input, from a generator or from its own stimulus: set, wait, acquire."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from calibration import Setting
from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.model import format_si, require_positive
from firmware_interface.sources.base import RecordsTaken
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection, Run
from station.acquisition.records import records_of
from station.calibrate.selection import Selection

MOST_RECORDS = 10  # of an oscilloscope at one setting; a fit takes 40 stretches of an input
_POLL = 0.05  # s


@dataclass
class Driver:
    """A board whose input is ours.

    Attributes:
        folder: Where measurements are kept, if anywhere.
        kept: How many have been kept so far.
    """

    board: Connection
    output: Generator
    folder: Path | None
    kept: int = 0

    @property
    def records(self) -> RecordsTaken:
        """What an oscilloscope's records are like."""
        return records_of(self.board)

    def settling_within(self, settle: float) -> float:
        """Return the seconds of a run that `measure` spends on this settling."""
        return 0.0 if self.board.identity.segmented else settle

    def runs_for(self, seconds: float) -> int:
        """Return how often `measure` must be called to see about so many seconds."""
        if not self.board.identity.segmented:
            return 1
        return min(max(round(seconds / self.records.seconds), 1), MOST_RECORDS)

    def measure(
        self,
        setting: Setting,
        settle: float,
        seconds: float,
        progress: Progress,
        keep: tuple[str, str, Mapping[str, object]] | None = None,
    ) -> Run:
        """Put out a setting, and return a run that holds its settling and then its measurement.

        The settling is part of the run, so that the board times it. An oscilloscope's run is one
        whole record instead, taken after the settling: see `settling_within` and `runs_for`.
        ``keep`` has a word for the recording's name, and the key and the further values under
        which it notes the setting.
        """
        activity = f"Measuring at {format_si(setting.level, 'V', 3)}"
        if setting.amplitude:
            activity = f"Measuring a tone of {format_si(setting.frequency, 'Hz', 3)}"
        if setting.amplitude:
            self.output.sine(setting.frequency, setting.amplitude, setting.level)
        else:
            self.output.dc(setting.level)
        progress(0.0, activity)
        if self.board.identity.segmented:
            settled = time.monotonic() + settle
            while (left := settled - time.monotonic()) > 0:
                time.sleep(min(left, _POLL))
                progress(0.0, activity)
            settle, seconds = 0.0, self.records.seconds
        path, noted = None, None
        if keep and self.folder:
            word, key, further = keep
            self.kept += 1
            path = self.folder / f"{self.kept:02}-{word}.mcap"
            noted = {key: {**asdict(setting), "settle": settle, **further}}
        return self.board.acquire(
            settle + seconds,
            path,
            settings=noted,
            progress=lambda done, _: progress(done, activity),
        )


def require_times(seconds: float | None, settle: float | None) -> None:
    """Refuse a duration or a settling time that cannot be."""
    if seconds is not None:
        require_positive("duration", seconds)
    if settle is not None and not 0 <= settle < math.inf:
        raise InputError(f"The settling time is {settle:g}. Give 0 or more seconds.")


@contextmanager
def driving(
    connection: Connection,
    generator: str | Generator,
    selection: Selection,
    keep: StrPath | None,
) -> Iterator[Driver]:
    """Take over a board's input. The output is switched off however this ends."""
    # The recordings carry the profile, so it must be one that suits all their channels.
    nominal = (
        selection.nominal if selection.is_of_a_board or connection.identity.channels == 1 else None
    )
    with _new_folder(keep) as folder, open_generator(generator, connection.board) as output:
        yield Driver(Connection(connection.board, nominal), output, folder)


@contextmanager
def _new_folder(name: StrPath | None) -> Iterator[Path | None]:
    """Make a folder for the measurements, if one is named. It is removed if it stays empty."""
    if name is None:
        yield None
        return
    try:
        (folder := Path(name)).mkdir()
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {name} for the measurements: {error.strerror}. "
            "Give a new name in a folder that exists."
        ) from error
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
