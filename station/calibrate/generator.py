"""The routine with a signal generator: set it, wait, acquire, and at the end fit and check."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration import Fit, Setting, fit_generator, schedule
from calibration.fits.options import require_model
from calibration.fits.shared import Shared
from firmware_interface.instruments.generators import Generator, is_own
from firmware_interface.model import Events, Profile, format_si
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection
from station.calibrate import stimulus
from station.calibrate.channels import Measured, Result, calibrate_channels, with_remarks
from station.calibrate.comparison import Comparison, against_tone, compare
from station.calibrate.driving import driving, require_times
from station.calibrate.on_screen import bandwidth_for_steps, trial_tone
from station.calibrate.result import Origin
from station.calibrate.selection import Channels, Selection, select_channels
from station.calibrate.survey import DWELLS, ChannelPoll, longest_interval, probe
from station.recording import Recording

_TONE_PERIODS, _SETTLE_PERIODS = 1600, 20  # Nyquist periods
_LEVEL_SHARE = 0.2  # of a tone's time
_RELAYS = 0.04  # s for a generator's output to settle, whatever the bandwidth
_MEASURING = 0.85  # of the progress
_KEY = "calibration"  # in a recording's settings
_MAX_STEPS = 100
_UNMOVED = 0.02  # of an interval, by which noise alone may change it from level to level
# The check fails if its error passes both so many times the fit's and this share of the tone.
_TIMES_RESIDUAL, _SHARE = 5.0, 0.003


@dataclass(frozen=True)
class _Reading:
    """The board's events at one setting. They count from ``settle`` seconds into their run."""

    setting: Setting
    settle: float
    check: bool
    events: Events

    @property
    def settled(self) -> Events:
        return self.events[int(np.searchsorted(self.events.times, self.settle)) :]


@long_job
def calibrate_with_generator(
    connection: Connection,
    generator: str | Generator,
    nominal: Profile | None = None,
    *,
    limit: float = 1.0,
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

    An oscilloscope that sees the input has the tones fitted to what it measures instead, as by
    `calibrate_from_input`, with all its records in one fit.

    Args:
        connection: The board, which must not be running.
        generator: A VISA resource, ``sim://``, or an object with the methods ``sine``, ``dc`` and
            ``off``. Its output is switched off however this ends. ``board`` is
            `calibrate_with_board`.
        nominal: The values to start from; the connection's profile if left out. With neither, the
            generator first probes for the range in which the board fires.
        limit: The highest voltage to put out.
        lowest: The lowest; ``-limit`` if left out.
        seconds: How long each tone is measured; 1,600 Nyquist periods if left out.
        settle: The wait after each change; 40 ms and 20 Nyquist periods if left out.
        channel: A channel's number, or several; all if left out. The generator drives all
            sources, and one sweep serves every channel.
        keep: A new folder for a recording of each step, for `calibrate_from_measurements`.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With no profile it follows from the rates.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. The SNR is the last tone's.
        For several channels it is a `ChipCalibration`.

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
    if is_own(generator, connection.board):
        return stimulus.calibrate_with_board(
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
    selection = select_channels(
        nominal or connection.profile, channel, identity.channels, bandwidth
    )
    gains, poll, encoder = _common_gains(selection), ChannelPoll(selection), None
    if nominal := selection.nominal:
        bandwidth = nominal.require_bandwidth()
        known = (nominal.channels[place] for place in selection.places if nominal.has_values(place))
        encoder = next(known, None)
    span = schedule.Range.allowed(encoder, limit, lowest)
    require_times(seconds, settle)
    readings: list[_Reading] = []
    notes: list[str] = []

    # An oscilloscope sees the input on the events' clock, which also shows the circuit's delays.
    sees_input = identity.segmented and identity.reference is not None

    def settling(period: float) -> float:
        return _RELAYS + _SETTLE_PERIODS * period if settle is None else settle

    def measure(setting: Setting, check: bool = False) -> float:
        """Return the event rate."""
        period = 1 / (2 * bandwidth) if bandwidth else dwell / (_LEVEL_SHARE * _TONE_PERIODS)
        duration = (seconds or _TONE_PERIODS * period) * (1 if setting.amplitude else _LEVEL_SHARE)
        wait = settling(period)

        def moving(fraction: float, activity: str) -> None:
            # Extra steps to find the range must neither pass the end nor move the bar back.
            progress(
                _MEASURING * min((len(readings) + fraction) / schedule.STEP_COUNT, 1), activity
            )

        word = "check" if check else "tone" if setting.amplitude else "dc"
        noted = word, _KEY, {"check": check, "bandwidth": bandwidth}
        for _ in range(driver.runs_for(duration) if setting.amplitude else 1):
            # Where the input is seen, the levels only find the range, and no fit needs them.
            run = driver.measure(setting, wait, duration, moving, None if sees_input else noted)
            readings.append(_Reading(setting, driver.settling_within(wait), check, run.events))
        return poll.count(readings[-1].settled) / (run.seconds - readings[-1].settle)

    def interval_at(level: float) -> float:
        measure(Setting(level))
        return poll.longest_interval(readings[-1].settled)

    def playing(fraction: float, activity: str) -> None:
        done = min(len(readings) / schedule.STEP_COUNT, 1)
        progress(_MEASURING * (done + (1 - done) * fraction), activity)

    with driving(connection, generator, selection, keep) as driver:
        found, dwell = None, 0.0
        tones_only = encoder is not None and encoder.senses_change  # it is silent at any DC level
        if tones_only and bandwidth:
            measure(span.slow_tones(bandwidth)[0])
        elif encoder:
            span = span.narrowed(encoder, measure)
        else:
            # An oscilloscope's record is as long as it is, whatever the dwell.
            for dwell in DWELLS[:1] if identity.segmented else DWELLS:  # noqa: B007 (measure reads it)
                if found := probe(span.low, span.high, interval_at):
                    span, bandwidth = (
                        schedule.Range(found.low, found.high),
                        bandwidth or found.bandwidth,
                    )
                    break
            if sees_input and not found:  # a delta modulator answers only an input that moves
                trial = trial_tone(span, driver.records)
                rate = measure(trial)
                if rate and not bandwidth:
                    bandwidth = bandwidth_for_steps(trial, rate, driver.records)
                    notes.append(
                        f"The bandwidth of {format_si(bandwidth, 'Hz')} suits the oscilloscope's "
                        "records. Give --bandwidth for another."
                    )
        if not (bandwidth and (found or ((encoder or sees_input) and poll.has_heard))):
            raise DeviceError(
                f"The board sent no events from {span.low:g} to {span.high:g} V. "
                "Check its power and the wire to its capture pin, or raise the limit."
                + " A delta modulator needs a nominal profile."
                * (not encoder and not sees_input)
            )
        if sees_input:
            wait = settling(1 / (2 * bandwidth))
            blocks = stimulus.play_tones(driver, selection, span, bandwidth, seconds, wait, playing)
        else:
            levels = [] if tones_only else span.inner_levels()
            intervals = [interval_at(setting.level) for setting in levels]
            # Where the levels change nothing there may be a capacitor, which slow tones show.
            blocked = bool(levels) and max(intervals) < (1 + _UNMOVED) * min(intervals)
            for setting in span.tones(bandwidth) + span.slow_tones(bandwidth) * blocked:
                measure(setting)
            measure(span.check_tone(bandwidth), check=True)

    def fitting(fraction: float, activity: str) -> None:
        progress(_MEASURING + (1 - _MEASURING) * fraction, activity)

    folder = driver.folder
    origin = Origin(identity.label, identity.simulated, folder.name if folder else "")
    if sees_input:
        result = stimulus.fit_tones(
            blocks, identity, selection, bandwidth, origin.source, model, fitting
        )
    else:
        result = _fit(selection, gains, readings, origin, model, bandwidth, fitting)
    progress(1.0, "Calibrated")
    return with_remarks(result, before=notes)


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
    """Repeat the fit of `calibrate_with_generator` on the recordings that it kept.

    Args:
        folder: What ``keep`` named.
        nominal: The values to start from; the profile in the recordings if left out.
        channel: A channel's number, or several; all if left out.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings.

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
    first = recordings[0]
    if len(boards := {recording.identity.label for recording in recordings}) > 1:
        raise InputError(
            f"{folder} holds recordings of {' and '.join(sorted(boards))}. Keep a folder a board."
        )
    if stimulus.is_of_own_stimulus(first):
        return stimulus.calibrate_from_tones(
            recordings, nominal, channel, progress, bandwidth, model
        )
    selection = select_channels(
        nominal or first.profile, channel, first.identity.channels, bandwidth
    )
    readings = [_read(recording) for recording in recordings]
    bandwidth = bandwidth or recordings[-1].settings[_KEY].get("bandwidth")
    origin = Origin(first.identity.label, first.simulated, Path(folder).resolve().name)
    return _fit(selection, _common_gains(selection), readings, origin, model, bandwidth, progress)


def recordings_in(folder: StrPath) -> list[Recording]:
    paths = sorted(Path(folder).glob("[!.]*.mcap"))
    if not 0 < len(paths) <= _MAX_STEPS:
        raise InputError(
            f"{folder} holds {len(paths)} recordings. "
            "Name the folder that 'station calibrate --generator' kept."
        )
    return [Recording(path) for path in paths]


def _read(recording: Recording) -> _Reading:
    events = recording.between().events
    with suppress(KeyError, TypeError, ValueError):
        keys = recording.settings[_KEY]
        numbers = [float(keys[key]) for key in ("level", "amplitude", "frequency", "settle")]
        if np.isfinite(numbers).all() and (numbers[2] > 0 or not numbers[1]):
            return _Reading(Setting(*numbers[:3]), numbers[3], bool(keys["check"]), events)
    raise InputError(
        f"{recording.path} does not say what the generator put out. "
        "Keep only the recordings of one calibration in the folder."
    )


def _fit(
    selection: Selection,
    gains: Mapping[int, float],
    readings: Sequence[_Reading],
    origin: Origin,
    model: str,
    bandwidth: float | None,
    progress: Progress,
) -> Result:
    steps = tuple((reading.setting, reading.check) for reading in readings)
    records = [reading.settled for reading in readings]
    sweep = _Sweep(steps, gains, model, bandwidth)
    return calibrate_channels(sweep, selection, records, origin, progress)


@dataclass(frozen=True)
class _Sweep:
    """The routine for a generator's settings.

    Attributes:
        steps: Each setting, and whether it is the check, which is not fitted.
        gains: What each channel receives of the generator.
    """

    steps: tuple[tuple[Setting, bool], ...]
    gains: Mapping[int, float]
    model: str
    bandwidth: float | None
    method: str = "generator"
    sources: tuple[str, ...] = ()

    def fit(
        self, channel: Measured, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        """Fit the steps that are not the check, then try the result on the one that is."""
        gain, start = self.gains[channel.place], channel.start
        fitted: list[tuple[Setting, Events]] = []
        checks: list[tuple[Setting, Events]] = []
        for (put_out, is_check), events in zip(self.steps, channel.records, strict=True):
            received = Setting(
                gain * put_out.level, abs(gain) * put_out.amplitude, put_out.frequency
            )
            (checks if is_check else fitted).append((received, events))
        if start is None:
            # The probe may have ended at a level where the board hardly works.
            usual = np.median([longest_interval(e) for s, e in fitted if s.amplitude] or [np.inf])
            fitted = [(s, e) for s, e in fitted if s.amplitude or longest_interval(e) <= 2 * usual]
        fit = fit_generator(
            fitted,
            start,
            model=self.model,
            bandwidth=self.bandwidth,
            shared=shared,
            progress=progress,
        )
        comparison = None
        warnings = [
            "The result could not be checked on a tone: there are too few events to reconstruct "
            "one. Check the profile's bandwidth against the event rate."
        ]
        if checks:
            tone, events = checks[-1]
            about = f"of a tone at {format_si(tone.frequency, 'Hz')} that was not fitted"
            if comparison := compare(events, start, fit.encoder, fit, about):
                tone = replace(tone, amplitude=tone.amplitude * fit.sine_gain)
                comparison = against_tone(comparison, tone, not fit.encoder.senses_change)
                warnings = _check_warnings(fit, comparison, tone)
        return replace(fit, warnings=(*fit.warnings, *warnings)), comparison


def _check_warnings(fit: Fit, comparison: Comparison, tone: Setting) -> list[str]:
    assert comparison.errors
    error = float(np.sqrt(np.mean(comparison.errors[1] ** 2)))
    expected = float(np.sqrt(np.mean(fit.residuals.error[fit.residuals.used] ** 2)))
    if error < max(_TIMES_RESIDUAL * expected, _SHARE * tone.amplitude):
        return []
    return [
        f"The check failed: a tone that was not fitted comes out {format_si(error, 'V', 2)} rms "
        f"off, where the fit left {format_si(expected, 'V', 2)}. "
        "Look for drift, or for too few events a Nyquist period."
    ]


def _common_gains(selection: Selection) -> dict[int, float]:
    """Return what each channel receives of a generator that drives all of the board's sources."""
    nominal, common = selection.nominal, dict.fromkeys(selection.places, 1.0)
    if nominal is None:
        return common
    mixing = nominal.mixing_matrix
    for place in set(selection.places) - nominal.failures.keys():
        gains = mixing[place]
        if abs(gains.sum()) < 0.05 * np.abs(gains).sum() or not gains.any():
            raise InputError(
                f"Channel {nominal.name_of(place)} takes the difference of its sources, so it does "
                "not hear one generator on all of them. Calibrate it from a known input."
            )
        common[place] = float(gains.sum())
    return common
