"""What stays the same whichever board or file is on the screen."""

import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain, count
from pathlib import Path

from firmware_interface.model import Waveform, parse_si
from station.live.keeper import Keeper
from station.live.log import Log
from station.live.planning import SupplySetting
from station.live.stimulus import GeneratorSetting
from station.live.threads import Worker


@dataclass
class InstrumentSettings:
    """The bench's generator and supply as the user has set them. None of this switches one on.

    The fields' names are keys in the user's saved settings.

    Attributes:
        generator: The generator's address; empty for the board's own stimulus, or for none.
        tone: What the generator puts out once it is switched on.
        constant: Whether it puts out only the tone's offset.
        limit: The highest voltage of a calibration or a datasheet, as ``--limit`` gives it.
        lowest: The lowest voltage of those; None for minus ``limit``.
        supply: The supply's address; empty if there is none.
        supply_volts: Its voltages as they were typed, such as ``1.6, 1.8``.
        current_limit: Its current limit in amperes; None to leave the supply's own.
    """

    generator: str = ""
    tone: GeneratorSetting = field(default_factory=GeneratorSetting)
    constant: bool = False
    limit: float = 1.0
    lowest: float | None = None
    supply: str = ""
    supply_volts: str = ""
    current_limit: float | None = None

    @property
    def supply_setting(self) -> SupplySetting | None:
        """The supply, if one is named. Raises `InputError` for a voltage that is no number."""
        if not self.supply:
            return None
        numbers = (text.strip().removesuffix("V") for text in self.supply_volts.split(","))
        volts = tuple(parse_si(number) for number in numbers if number)
        return SupplySetting(self.supply, volts, self.current_limit)


class Bench:
    """The part of a session that its desks share.

    Attributes:
        board_jobs: The worker for all that touches the board, so that no two such jobs overlap.
        fits: The worker for calibrations that only listen.
        jobs: The worker for the rest, such as reading and writing files.
        folder: Where recordings and measurements go.
        auto_apply: Whether a calibration with no warning is applied by itself.
        stored_trace: A trace to compare with, with its time from the middle of the screen.
    """

    def __init__(self, log: Log) -> None:
        self.keeper = Keeper(log)
        self.instruments = InstrumentSettings()
        self.board_jobs = Worker("board jobs", log)
        self.fits = Worker("fits", log)
        self.jobs = Worker("jobs", log)
        self.folder = Path.cwd()
        self.auto_apply = True
        self.stored_trace: Waveform | None = None

    @property
    def activity(self) -> str | None:
        """What is being done in the background; None if nothing is."""
        return self.board_jobs.activity or self.jobs.activity or self.fits.activity

    @property
    def free_bytes(self) -> int | None:
        """The free space on the disk of `folder`; None if that cannot be read."""
        with suppress(OSError):
            return shutil.disk_usage(self.folder).free
        return None

    def new_path(self, stem: str, suffix: str = "") -> Path:
        """Return an unused name in `folder`, with the date and time after ``stem``."""
        return unused_path(self.folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}{suffix}")


def unused_path(path: Path) -> Path:
    """Return ``path``, with a number after its stem if that name is taken."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in chain([path], numbered) if not name.exists())
