"""The one place where a routine is chosen, from what there is to calibrate on."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from firmware_interface.instruments.generators import Generator, is_own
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
from station.calibrate.selection import Channels, channels_in, select_channel
from station.calibrate.stimulus import calibrate_with_board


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


Source = Driven | Observed | DcReadings | StrPath


@long_job
def run_calibration(
    source: Source,
    nominal: Profile | None = None,
    *,
    channel: Channels = None,
    model: str = "auto",
    bandwidth: float | None = None,
    progress: Progress = quietly,
) -> Result:
    """Calibrate with the routine that suits the source, as the command and the window do.

    Args:
        source: A `Driven` board, `Observed` events, DC `DcReadings`, or a folder of measurements.
        nominal: The values to start from. Only events with no input need them.
        channel: A channel's number, or several; all if left out. A blind fit and a table take one.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. For several channels it is
        a `ChipCalibration`.

    Raises:
        InputError: As the routine does.
        DeviceError: A board or a generator does not answer.

    Example:
        >>> from station.calibrate import DcReadings, run_calibration
        >>> result = run_calibration(DcReadings([-1, 0, 1], [20e3, 40e3, 60e3]))
        >>> result.method, round(result.profile.encoder.bias, 3)
        ('dc', 2.0)
    """
    common: dict[str, Any] = {"channel": channel, "model": model, "bandwidth": bandwidth}
    if isinstance(source, DcReadings):
        return calibrate_from_table(nominal=nominal, **vars(source), **common)
    common["progress"] = progress
    if isinstance(source, Driven):
        given = {name: value for name, value in vars(source).items() if value is not None}
        if is_own(source.generator, source.connection.board):
            del given["generator"]
            return calibrate_with_board(nominal=nominal, **given, **common)
        return calibrate_with_generator(nominal=nominal, **given, **common)
    if not isinstance(source, Observed):
        return calibrate_from_measurements(source, nominal, **common)
    if source.waveform is not None:
        return calibrate_from_input(nominal=nominal, **vars(source), **common)
    if nominal and len(nominal.channels) == 1 and channels_in(source.events) > 1:
        raise InputError("A blind fit takes one channel at a time. Pick one with --channel.")
    start, number = select_channel(nominal, channel, bandwidth)
    return calibrate_blind(
        source.events, start, channel=number, origin=source.origin, progress=progress
    )
