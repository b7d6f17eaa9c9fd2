"""Driving a board's input, from a generator or from its own stimulus: set, wait, acquire."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from calibration import Setting
from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.model import format_si, require_positive
from firmware_interface.sources.base import RecordsTaken
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection, Run
from station.acquisition.records import last_record_of
from station.calibrate.selection import Selection

MAX_RECORDS = 10  # of an oscilloscope at one setting; a fit takes 40 stretches of an input
SETTLE_PERIODS = 20  # Nyquist periods to wait after a change of the input, unless told otherwise
_PROGRESS_INTERVAL = 0.05  # s between two calls of progress while waiting, so that it can cancel


class KeptAs(NamedTuple):
    """How a measurement's recording is named, and what it notes.

    Attributes:
        label: A word for the file's name.
        key: The key in the recording's settings, under which the generator's setting is noted.
        details: Further entries to note there.
    """

    label: str
    key: str
    details: Mapping[str, object]


@dataclass
class Driver:
    """A board together with the generator that drives its input.

    Attributes:
        folder: Where the measurements are kept, if anywhere.
        kept_count: How many have been kept so far.
    """

    board: Connection
    output: Generator
    folder: Path | None
    kept_count: int = 0

    @property
    def records(self) -> RecordsTaken:
        """The length and the sample rate of an oscilloscope's records."""
        return last_record_of(self.board)

    def settling_in_run(self, settle: float) -> float:
        """Return how many of the ``settle`` seconds lie within a run that `measure` returns."""
        return 0.0 if self.board.identity.segmented else settle

    def runs_for(self, seconds: float) -> int:
        """Return how often `measure` must be called to see about so many seconds."""
        if not self.board.identity.segmented:
            return 1
        return min(max(round(seconds / self.records.seconds), 1), MAX_RECORDS)

    def measure(
        self,
        setting: Setting,
        settle: float,
        seconds: float,
        progress: Progress,
        kept_as: KeptAs | None = None,
    ) -> Run:
        """Put out a setting, and return a run that holds its settling and then its measurement.

        The settling is part of the run, so that the board times it. An oscilloscope's run is one
        whole record instead, taken after the settling: see `settling_in_run` and `runs_for`. With
        ``kept_as``, the run is also recorded in the folder, if there is one.
        """
        if setting.amplitude:
            activity = f"Measuring a tone of {format_si(setting.frequency, 'Hz', 3)}"
            self.output.sine(setting.frequency, setting.amplitude, setting.level)
        else:
            activity = f"Measuring at {format_si(setting.level, 'V', 3)}"
            self.output.dc(setting.level)
        progress(0.0, activity)
        if self.board.identity.segmented:
            settled = time.monotonic() + settle
            while (remaining := settled - time.monotonic()) > 0:
                time.sleep(min(remaining, _PROGRESS_INTERVAL))
                progress(0.0, activity)
            settle, seconds = 0.0, self.records.seconds
        path, noted = None, None
        if kept_as and self.folder:
            self.kept_count += 1
            path = self.folder / f"{self.kept_count:02}-{kept_as.label}.mcap"
            noted = {kept_as.key: {**asdict(setting), "settle": settle, **kept_as.details}}
        return self.board.acquire(
            settle + seconds,
            path,
            settings=noted,
            progress=lambda done, _: progress(done, activity),
        )


def require_times(seconds: float | None, settle: float | None) -> None:
    """Raise `InputError` for a duration that is not positive, or a negative settling time."""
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
    suits_all_channels = selection.describes_board or connection.identity.channels == 1
    nominal = selection.nominal if suits_all_channels else None
    with _new_folder(keep) as folder, open_generator(generator, connection.board) as output:
        yield Driver(Connection(connection.board, nominal), output, folder)


@contextmanager
def _new_folder(name: StrPath | None) -> Iterator[Path | None]:
    """Make a folder for the measurements, if one is named. It is removed if it stays empty."""
    if name is None:
        yield None
        return
    folder = Path(name)
    try:
        folder.mkdir()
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
