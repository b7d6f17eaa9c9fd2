"""The one place where a routine is chosen, from what there is to calibrate on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from firmware_interface.instruments.generators import Generator
from firmware_interface.model import Events, Profile, WaveformLike
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection
from station.calibrate.channels import Result
from station.calibrate.generator import calibrate_from_measurements, calibrate_with_generator
from station.calibrate.result import Origin
from station.calibrate.routines import (
    calibrate_blind,
    calibrate_from_input,
    calibrate_from_table,
)
from station.calibrate.selection import Channels, channel_count, select_channel


@dataclass(frozen=True)
class Driven:
    """A board, and what is to drive it. `calibrate_with_generator` explains each attribute."""

    connection: Connection
    generator: str | Generator
    limit: float | None = None
    lowest: float | None = None
    seconds: float | None = None
    settle: float | None = None
    keep: StrPath | None = None


@dataclass(frozen=True)
class Observed:
    """Events, and their input if it is known. `calibrate_from_input` explains each attribute."""

    events: Events
    waveform: WaveformLike | None
    origin: Origin = Origin()  # noqa: RUF009 (it is frozen)
    find_shift: bool = False
    input_delay: float = 0.0
    input_delay_error: float = 0.0
    one_source: bool = False


@dataclass(frozen=True)
class DcReadings:
    """Event rates at constant inputs. `calibrate_from_table` explains each attribute."""

    inputs: ArrayLike
    rates: ArrayLike
    duty: ArrayLike | None = None
    origin: Origin = Origin()  # noqa: RUF009 (it is frozen)


CalibrationSource = Driven | Observed | DcReadings | StrPath


@long_job
def run_calibration(
    source: CalibrationSource,
    nominal: Profile | None = None,
    *,
    channel: Channels = None,
    model: str = "auto",
    bandwidth: float | None = None,
    progress: Progress = quietly,
) -> Result:
    """Calibrate with the routine that suits the source, as the command and the window do.

    `calibrate_from_input` describes the other arguments and the result. A blind fit and a table
    take one channel at a time.

    Args:
        source: A `Driven` board, `Observed` events, `DcReadings`, or a folder of kept measurements.
        nominal: The values to start from. Only events with no input need them.

    Example:
        >>> from station.calibrate import DcReadings, run_calibration
        >>> result = run_calibration(DcReadings([-1, 0, 1], [20e3, 40e3, 60e3]))
        >>> result.method, round(result.profile.encoder.bias, 3)
        ('dc', 2.0)
    """
    # Each source's attributes are named as its routine's arguments are.
    common: dict[str, Any] = {"channel": channel, "model": model, "bandwidth": bandwidth}
    if isinstance(source, DcReadings):
        return calibrate_from_table(nominal=nominal, **vars(source), **common)
    common["progress"] = progress
    if isinstance(source, Driven):
        return calibrate_with_generator(nominal=nominal, **vars(source), **common)
    if not isinstance(source, Observed):
        return calibrate_from_measurements(source, nominal, **common)
    if source.waveform is not None:
        return calibrate_from_input(nominal=nominal, **vars(source), **common)
    if nominal and len(nominal.channels) == 1 and channel_count(source.events) > 1:
        raise InputError("A blind fit takes one channel at a time. Pick one with --channel.")
    start, number = select_channel(nominal, channel, bandwidth)
    return calibrate_blind(
        source.events, start, channel=number, origin=source.origin, progress=progress
    )
