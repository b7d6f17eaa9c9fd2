"""What stays the same whichever board or file is on the screen."""

import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain, count
from pathlib import Path

from firmware_interface.model import Waveform, parse_si
from station.live.keeping import Keeper
from station.live.log import Log
from station.live.planning import SupplySetting
from station.live.stimulus import GeneratorSetting
from station.live.threads import Worker


@dataclass
class InstrumentSettings:
    """The bench's generator and supply as the user has set them. None of this switches one on.

    Attributes:
        generator: Its address, where the board has none of its own.
        tone: What it puts out once it is switched on, or with ``constant`` only that offset.
        limit: The highest voltage of a calibration or a datasheet, and ``lowest`` the lowest.
        supply: Its address; empty if there is none.
        supply_volts: As typed, such as ``1.6, 1.8``.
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
        typed = (text.strip().removesuffix("V") for text in self.supply_volts.split(","))
        return SupplySetting(
            self.supply, tuple(map(parse_si, filter(None, typed))), self.current_limit
        )


class Bench:
    """The part of a session that its desks share.

    Attributes:
        controls: Does the jobs that touch the board, ``fits`` calibrates, ``jobs`` does the rest.
        folder: Where recordings and measurements go.
        applies: Whether a calibration with no warning is applied by itself.
        stored: A trace to compare with, with its time from the middle of the screen.
    """

    def __init__(self, log: Log) -> None:
        self.keeper, self.instruments = Keeper(log), InstrumentSettings()
        self.controls = Worker("controls", log)
        self.jobs = Worker("jobs", log)
        self.fits = Worker("fits", log)
        self.folder = Path.cwd()
        self.applies = True
        self.stored: Waveform | None = None

    @property
    def activity(self) -> str | None:
        """What is being done in the background; None if nothing is."""
        return self.controls.activity or self.jobs.activity or self.fits.activity

    @property
    def free_bytes(self) -> int | None:
        """The room that is left in `folder`, if that can be told."""
        with suppress(OSError):
            return shutil.disk_usage(self.folder).free
        return None

    def new_path(self, stem: str, suffix: str = "") -> Path:
        """Return an unused name in `folder`, with the date and time after ``stem``."""
        return unused_path(self.folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}{suffix}")


def unused_path(path: Path) -> Path:
    """Return ``path``, with a number after its stem if that name is taken."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in chain([path], others) if not name.exists())
