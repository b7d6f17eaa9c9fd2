"""Running a routine on the selected channels: one by itself, or a chip's all together.

A chip takes two passes. First a few channels are fitted alone, and vote on what all of them share:
the clock, the band and the terms. Then every channel is fitted with that, on all cores. A channel
whose fit is refused is named, and the others go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from calibration import Fit
from calibration.fits.shared import Shared
from firmware_interface.model import Events, Profile
from firmware_interface.model.profile_format import placeholder
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from station.calibrate import faults
from station.calibrate.board import finish_on_board, with_channels, with_gains
from station.calibrate.chip import ChipCalibration
from station.calibrate.comparison import Comparison
from station.calibrate.conclusion import conclude
from station.calibrate.faults import FailedChannel
from station.calibrate.result import Calibration, Origin
from station.calibrate.selection import Selection
from station.calibrate.workers import Workers, workers_for

Result = Calibration | ChipCalibration

# So many channels vote. A term that shows on four channels in five then wins 99 times in 100.
_VOTER_COUNT = 11
# A channel is poor if its SNR is this far under the chip's median. Mismatch costs only a few dB.
_POOR_DB = 15.0


@dataclass(frozen=True)
class ChannelTask:
    """One channel's share of the measurements.

    Attributes:
        place: The channel's number in the result's profile.
        nominal: A profile of this channel alone to start from, if there is one.
        records: The channel's events in each measurement.
    """

    place: int
    nominal: Profile | None
    records: tuple[Events, ...]


class Routine(Protocol):
    """What is known of the input, and how a channel is fitted to it.

    It is sent to other processes, so it must be possible to pickle it.
    """

    @property
    def method(self) -> str:
        """The routine's name in a profile's record."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources whose gains it fits, if it fits any."""

    def fit(
        self, channel: ChannelTask, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        """Return the channel's fit, and its trial on data that were not fitted."""


@dataclass(frozen=True)
class _Success:
    fit: Fit
    result: Calibration


_Outcome = _Success | str  # a string is the message with which the fit was refused


def calibrate_channels(
    routine: Routine,
    selection: Selection,
    records: Sequence[Events],
    origin: Origin,
    progress: Progress,
) -> Result:
    """Calibrate the selected channels on the board's events in each measurement."""
    selection = selection.without_spare_pins(records)
    records_by_channel = zip(*map(selection.split, records), strict=True)
    channels = []
    for place, channel_records in zip(selection.places, records_by_channel, strict=True):
        nominal = selection.nominal_of(place, max(channel_records, key=len))
        channels.append(ChannelTask(place, nominal, channel_records))

    if len(channels) == 1:
        (channel,) = channels
        success = _calibrate(routine, origin, None, channel, progress)
        result = finish_on_board(selection.nominal, channel.place, success.result)
        profile = with_gains(result.profile, {channel.place: success.fit}, routine.sources)
        return replace(result, profile=replace(profile, names=selection.names))

    def report(done_before: int, done: int) -> None:
        share = (done_before + done) / (_VOTER_COUNT + len(channels))
        progress(share, f"Fitting {len(channels)} channels")

    with workers_for(len(channels)) as workers:
        fit_alone = partial(_try_to_calibrate, routine, origin, None)
        shared = Shared.of(_fit_voters(workers, fit_alone, channels, selection, report))
        fit_together = partial(_try_to_calibrate, routine, origin, shared)
        outcomes = workers.map(fit_together, channels, partial(report, _VOTER_COUNT))
    chip = _assemble_chip(selection, channels, outcomes, routine.sources)
    for warning in chip.warnings:
        warn(warning)
    return chip


def with_notes(result: Result, before: Sequence[str] = (), after: Sequence[str] = ()) -> Result:
    """Return a result with a routine's notes about the measurement, around those that it has."""
    if isinstance(result, ChipCalibration):
        return replace(result, remarks=(*before, *result.remarks, *after))
    return replace(result, notes=(*before, *result.notes, *after))


def with_profile(result: Result, profile: Profile) -> Result:
    """Return a result with another profile, in each of its channels too."""
    if isinstance(result, Calibration):
        return replace(result, profile=profile)
    channels = tuple(
        replace(channel, profile=profile) if isinstance(channel, Calibration) else channel
        for channel in result.channels
    )
    return replace(result, profile=profile, channels=channels)


def _calibrate(
    routine: Routine,
    origin: Origin,
    shared: Shared | None,
    channel: ChannelTask,
    progress: Progress,
) -> _Success:
    fit, comparison = routine.fit(channel, shared, progress)
    result = conclude(channel.nominal, fit, routine.method, origin, comparison)
    # The held-out part has a copy of the input, which is not worth keeping for each channel.
    return _Success(replace(fit, held_out=None), result)


def _try_to_calibrate(
    routine: Routine, origin: Origin, shared: Shared | None, channel: ChannelTask
) -> _Outcome:
    try:
        return _calibrate(routine, origin, shared, channel, quietly)
    except InputError as refusal:
        return str(refusal)


def _fit_voters(
    workers: Workers,
    fit_alone: Callable[[ChannelTask], _Outcome],
    channels: Sequence[ChannelTask],
    selection: Selection,
    report: Callable[[int, int], None],
) -> list[Fit]:
    """Return the fits of the first channels that can be fitted alone."""
    outcomes: list[_Outcome] = []
    fits: list[Fit] = []
    while len(fits) < _VOTER_COUNT and len(outcomes) < len(channels):
        untried = channels[len(outcomes) :]
        batch = untried[: _VOTER_COUNT - len(fits)]
        outcomes += workers.map(fit_alone, batch, partial(report, len(fits)))
        fits = [outcome.fit for outcome in outcomes if isinstance(outcome, _Success)]
    _require_any_success(selection, channels, outcomes)
    return fits


def _require_any_success(
    selection: Selection, channels: Sequence[ChannelTask], outcomes: Sequence[_Outcome]
) -> None:
    """Raise `InputError` if every fit was refused, with the message of the busiest channel."""
    if any(isinstance(outcome, _Success) for outcome in outcomes):
        return
    busiest = int(np.argmax([sum(map(len, channel.records)) for channel in channels]))
    raise InputError(
        f"None of the {len(channels)} channels could be calibrated. "
        f"Channel {selection.name_of(channels[busiest].place)}: {outcomes[busiest]}"
    )


def _assemble_chip(
    selection: Selection,
    channels: Sequence[ChannelTask],
    outcomes: Sequence[_Outcome],
    sources: Sequence[str],
) -> ChipCalibration:
    """Return the chip's result, with each channel judged against the others."""
    _require_any_success(selection, channels, outcomes)
    fitted = [outcome.result for outcome in outcomes if isinstance(outcome, _Success)]
    snrs = [result.snr_after for result in fitted if result.snr_after is not None]
    median_db = float(np.median(snrs)) if snrs else 0.0
    last_records = [channel.records[-1] for channel in channels]
    last_times = [events.times[-1] for events in last_records if len(events)]
    chip_end = float(np.median(last_times)) if last_times else 0.0
    results = [
        _judge_channel(channel, selection.name_of(channel.place), outcome, median_db, chip_end)
        for channel, outcome in zip(channels, outcomes, strict=True)
    ]

    blank = Profile((placeholder(fitted[0].profile.encoder.kind),) * selection.size)
    nominal = replace(selection.nominal or blank, names=selection.names)
    profiles, fits = {}, {}
    for channel, outcome, result in zip(channels, outcomes, results, strict=True):
        place = channel.place
        if isinstance(result, FailedChannel):
            record = {"failed": result.status, "reason": result.reason}
            profiles[place] = Profile((nominal.channels[place],), calibration=record)
        elif isinstance(outcome, _Success):
            profiles[place] = result.profile
            fits[place] = outcome.fit
    profile = with_gains(with_channels(nominal, profiles), fits, sources)

    if selection.nominal is None:  # each channel's first guess stands in for a nominal circuit
        guesses = tuple(
            result.nominal.encoder if isinstance(result, Calibration) else blank_encoder
            for result, blank_encoder in zip(results, nominal.channels, strict=True)
        )
        nominal = replace(nominal, channels=guesses, bandwidth=profile.bandwidth)
    for index, (channel, result) in enumerate(zip(channels, results, strict=True)):
        if isinstance(result, Calibration):
            results[index] = replace(
                result, profile=profile, nominal=nominal, channel=channel.place
            )
    gain_errors = {place: fit.gain_errors for place, fit in fits.items() if fit.gains}
    return ChipCalibration(profile, tuple(results), tuple(sources), gain_errors)


def _judge_channel(
    channel: ChannelTask, name: str, outcome: _Outcome, median_db: float, chip_end: float
) -> Calibration | FailedChannel:
    """Return a channel's result, marked or withdrawn if it is far worse than the chip's others.

    ``chip_end`` is the time of the median channel's last event.
    """
    if isinstance(outcome, str):
        status, reason = faults.diagnose(channel.records, outcome)
        return FailedChannel(channel.place, name, status, reason)
    result = outcome.result
    if len(channel.records) == 1 and (stopped := faults.early_end(channel.records[0], chip_end)):
        return _marked_poor(result, stopped)
    if result.snr_after is None or result.snr_after > median_db - _POOR_DB:
        return result
    # Where the circuit was saturated, the values stand for that and not for its parts.
    if result.warnings and (saturation := faults.saturation(channel.records)):
        return FailedChannel(channel.place, name, "saturated", saturation)
    warning = (
        f"It is poor: {result.snr_after:.0f} dB, where most channels give {median_db:.0f} dB. Its "
        "error bars are wide, and its values are left out of the means and spreads."
    )
    return _marked_poor(result, warning)


def _marked_poor(result: Calibration, warning: str) -> Calibration:
    record = {**result.profile.calibration, "warnings": [warning, *result.warnings]}
    profile = replace(result.profile, calibration=record)
    return replace(result, profile=profile, warnings=(warning, *result.warnings), status="poor")
