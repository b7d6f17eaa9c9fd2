"""The routine with a signal generator, and its repetition from the recordings that it kept."""

from __future__ import annotations

from pathlib import Path

from calibration.fits.options import require_model
from calibration.schedule import Range
from firmware_interface.instruments.generators import Generator, is_board_stimulus
from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, progress_between, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection
from station.calibrate import tones
from station.calibrate.channels import Result, with_notes
from station.calibrate.driving import driving, require_times
from station.calibrate.result import Origin
from station.calibrate.selection import Channels, select_channels
from station.calibrate.stimulus import calibrate_with_board
from station.calibrate.sweep import SETTINGS_KEY, GeneratorSweep, SweepReading
from station.calibrate.sweep_fit import fit_sweep, generator_gains
from station.recording import Recording

_DEFAULT_LIMIT = 1.0  # V
_MEASURING_ENDS = 0.85  # of the progress; the fit takes the rest
_MAX_RECORDINGS = 100  # in the folder of one calibration


@long_job
def calibrate_with_generator(
    connection: Connection,
    generator: str | Generator,
    nominal: Profile | None = None,
    *,
    limit: float | None = _DEFAULT_LIMIT,
    lowest: float | None = None,
    seconds: float | None = None,
    settle: float | None = None,
    channel: Channels = None,
    keep: StrPath | None = None,
    model: str = "auto",
    bandwidth: float | None = None,
    progress: Progress = quietly,
) -> Result:
    """Calibrate a board on DC levels and tones, and check the result on one more tone.

    If an oscilloscope sees the input, the tones are fitted to what it measures instead, with all
    its records in one fit. The generator drives all sources, and one sweep serves every channel.
    `calibrate_from_input` describes ``channel``, ``model``, ``bandwidth`` and ``progress``.

    Args:
        connection: The board, which must not be running.
        generator: A VISA resource, ``sim://``, or an object with the methods ``sine``, ``dc`` and
            ``off``. Its output is switched off however this ends. ``board`` is the board's own
            stimulus, as in `calibrate_with_board`.
        nominal: The values to start from; the connection's profile if left out. With neither, the
            generator first probes for the range in which the board fires.
        limit: The highest voltage to put out. None is 1 V, or for ``board`` all that it can give.
        lowest: The lowest voltage; ``-limit`` if left out.
        seconds: How long each tone is measured; 1,600 Nyquist periods if left out.
        settle: The wait after each change; 40 ms and 20 Nyquist periods if left out.
        keep: A new folder for a recording of each step, for `calibrate_from_measurements`.

    Returns:
        A `Calibration`, whose SNR is the last tone's, or for several channels a `ChipCalibration`.

    Raises:
        InputError: The limits leave no room, there is no bandwidth, ``keep`` exists, or the
            events do not follow the generator.
        DeviceError: The generator does not answer, or the board sends no events.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     result = station.calibrate_with_generator(board, "sim://", limit=0.5, seconds=0.02)
        >>> result.snr_after > 70
        True
    """
    if is_board_stimulus(generator, connection.board):
        return calibrate_with_board(
            connection,
            nominal,
            limit=limit,
            lowest=lowest,
            seconds=seconds,
            settle=settle,
            channel=channel,
            keep=keep,
            model=model,
            bandwidth=bandwidth,
            progress=progress,
        )
    require_model(model)
    identity = connection.identity
    nominal = nominal or connection.profile
    selection = select_channels(nominal, channel, identity.channels, bandwidth)
    gains = generator_gains(selection)
    if selection.nominal:
        bandwidth = selection.nominal.require_bandwidth()
    encoder = selection.first_known_encoder
    volts = Range.allowed(encoder, _DEFAULT_LIMIT if limit is None else limit, lowest)
    require_times(seconds, settle)

    measuring = progress_between(progress, 0, _MEASURING_ENDS)
    with driving(connection, generator, selection, keep) as driver:
        sweep = GeneratorSweep(
            driver, selection, encoder, volts, bandwidth, seconds, settle, measuring
        )
        bandwidth = sweep.survey()
        if sweep.sees_input:
            blocks = sweep.record_tones(bandwidth)
        else:
            sweep.measure_levels_and_tones(bandwidth)

    fitting = progress_between(progress, _MEASURING_ENDS, 1)
    source = driver.folder.name if driver.folder else ""
    if sweep.sees_input:
        result = tones.fit_tones(blocks, identity, selection, bandwidth, source, model, fitting)
    else:
        origin = Origin(identity.label, identity.simulated, source)
        result = fit_sweep(selection, gains, sweep.readings, origin, model, bandwidth, fitting)
    progress(1.0, "Calibrated")
    return with_notes(result, before=sweep.notes)


@long_job
def calibrate_from_measurements(
    folder: StrPath,
    nominal: Profile | None = None,
    *,
    channel: Channels = None,
    model: str = "auto",
    bandwidth: float | None = None,
    progress: Progress = quietly,
) -> Result:
    """Repeat the fit of `calibrate_with_generator` or `calibrate_with_board` on what it kept.

    `calibrate_from_input` describes the other arguments and the result.

    Args:
        folder: The folder that ``keep`` named.
        nominal: The values to start from; the profile in the recordings if left out.

    Raises:
        InputError: The folder does not hold the recordings of one calibration.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     first = station.calibrate_with_generator(board, "sim://", seconds=0.02, keep="kept")
        >>> station.calibrate_from_measurements("kept").profile.channels == first.profile.channels
        True
    """
    recordings = recordings_in(folder)
    boards = {recording.identity.label for recording in recordings}
    if len(boards) > 1:
        raise InputError(
            f"{folder} holds recordings of {' and '.join(sorted(boards))}. "
            "Keep each board's in a folder of its own."
        )
    first = recordings[0]
    nominal = nominal or first.profile
    if tones.is_kept_tone(first):
        return tones.fit_kept_tones(recordings, nominal, channel, bandwidth, model, progress)
    selection = select_channels(nominal, channel, first.identity.channels, bandwidth)
    readings = [SweepReading.from_recording(recording) for recording in recordings]
    bandwidth = bandwidth or recordings[-1].settings[SETTINGS_KEY].get("bandwidth")
    origin = Origin(first.identity.label, first.simulated, Path(folder).resolve().name)
    gains = generator_gains(selection)
    return fit_sweep(selection, gains, readings, origin, model, bandwidth, progress)


def recordings_in(folder: StrPath) -> list[Recording]:
    """Return the recordings that a calibration kept in this folder, in their order."""
    paths = sorted(Path(folder).glob("[!.]*.mcap"))
    if not 0 < len(paths) <= _MAX_RECORDINGS:
        raise InputError(
            f"{folder} holds {len(paths)} recordings. "
            "Name the folder that 'station calibrate --generator' kept."
        )
    return [Recording(path) for path in paths]
