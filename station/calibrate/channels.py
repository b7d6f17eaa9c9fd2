"""Running a routine on the selected channels: one by itself, or a chip's all together.

A chip takes two passes. First a few channels are fitted alone, and settle what all of them share:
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
from firmware_interface.model.profile import placeholder
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from station.calibrate import faults
from station.calibrate.board import in_profile, with_channels, with_gains
from station.calibrate.chip import ChipCalibration
from station.calibrate.comparison import Comparison
from station.calibrate.faults import FailedChannel
from station.calibrate.result import Calibration, Origin, conclude
from station.calibrate.selection import Selection
from station.calibrate.workers import Workers, workers_for

Result = Calibration | ChipCalibration

_VOTERS = 11  # channels; a term that shows on four in five of a chip's wins 99 times in 100


@dataclass(frozen=True)
class Measured:
    """One channel's share of the measurements.

    Attributes:
        place: Its number in the result's profile.
        start: Its own nominal profile, if there is one.
        records: Its events in each measurement.
    """

    place: int
    start: Profile | None
    records: tuple[Events, ...]


class Routine(Protocol):
    """What is known of the input, and how a channel is fitted to it. It must bear pickling."""

    @property
    def method(self) -> str:
        """Its name in a profile's record."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources whose gains it fits, if it fits any."""

    def fit(
        self, channel: Measured, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        """Return the channel's fit, and its trial on data that were not fitted."""


@dataclass(frozen=True)
class _Success:
    fit: Fit
    result: Calibration


_Outcome = _Success | str  # or else the words with which the fit was refused


def calibrate_channels(
    routine: Routine,
    selection: Selection,
    records: Sequence[Events],
    origin: Origin,
    progress: Progress,
) -> Result:
    """Calibrate the selected channels on the board's events in each measurement."""
    selection = selection.wired(records)
    by_channel = zip(*map(selection.split, records), strict=True)
    channels = [
        Measured(place, selection.start_of(place, max(own, key=len)), own)
        for place, own in zip(selection.places, by_channel, strict=True)
    ]
    if len(channels) == 1:
        alone, place = _calibrated(routine, origin, None, channels[0], progress), channels[0].place
        result = in_profile(selection.nominal, place, alone.result)
        profile = with_gains(result.profile, {place: alone.fit}, routine.sources)
        return replace(result, profile=replace(profile, names=selection.names))

    def told(before: int, done: int) -> None:
        progress((before + done) / (_VOTERS + len(channels)), f"Fitting {len(channels)} channels")

    with workers_for(len(channels)) as workers:
        alone_or_refused = partial(_attempt, routine, origin, None)
        shared = Shared.of(_voters(workers, alone_or_refused, channels, selection, told))
        together = partial(_attempt, routine, origin, shared)
        outcomes = workers.map(together, channels, partial(told, _VOTERS))
    chip = _assembled(selection, channels, outcomes, routine.sources)
    for warning in chip.warnings:
        warn(warning)
    return chip


def with_remarks(result: Result, before: Sequence[str] = (), after: Sequence[str] = ()) -> Result:
    """Return a result with the routine's own notes about the measurement."""
    if isinstance(result, ChipCalibration):
        return replace(result, remarks=(*before, *result.remarks, *after))
    return replace(result, notes=(*before, *result.notes, *after))


def with_profile(result: Result, profile: Profile) -> Result:
    """Return a result with another profile, in each of its channels too."""
    if isinstance(result, Calibration):
        return replace(result, profile=profile)
    channels = tuple(
        replace(own, profile=profile) if isinstance(own, Calibration) else own
        for own in result.channels
    )
    return replace(result, profile=profile, channels=channels)


def _calibrated(
    routine: Routine, origin: Origin, shared: Shared | None, channel: Measured, progress: Progress
) -> _Success:
    fit, comparison = routine.fit(channel, shared, progress)
    result = conclude(channel.start, fit, routine.method, origin, comparison)
    return _Success(replace(fit, held_out=None), result)  # that holds a copy of the input


def _attempt(
    routine: Routine, origin: Origin, shared: Shared | None, channel: Measured
) -> _Outcome:
    try:
        return _calibrated(routine, origin, shared, channel, quietly)
    except InputError as refusal:
        return str(refusal)


def _voters(
    workers: Workers,
    attempt: Callable[[Measured], _Outcome],
    channels: Sequence[Measured],
    selection: Selection,
    told: Callable[[int, int], None],
) -> list[Fit]:
    """Return the fits of the first channels that can be fitted alone."""
    outcomes: list[_Outcome] = []
    fits: list[Fit] = []
    while len(fits) < _VOTERS and len(outcomes) < len(channels):
        further = channels[len(outcomes) :][: _VOTERS - len(fits)]
        outcomes += workers.map(attempt, further, partial(told, len(fits)))
        fits = [outcome.fit for outcome in outcomes if isinstance(outcome, _Success)]
    _require_any(selection, channels, outcomes)
    return fits


def _require_any(
    selection: Selection, channels: Sequence[Measured], outcomes: Sequence[_Outcome]
) -> None:
    if not any(isinstance(outcome, _Success) for outcome in outcomes):
        pairs = zip(channels, outcomes, strict=True)
        busiest, refusal = max(pairs, key=lambda pair: sum(map(len, pair[0].records)))
        raise InputError(
            f"None of the {len(channels)} channels could be calibrated. "
            f"Channel {selection.name_of(busiest.place)}: {refusal}"
        )


def _assembled(
    selection: Selection,
    channels: Sequence[Measured],
    outcomes: Sequence[_Outcome],
    sources: Sequence[str],
) -> ChipCalibration:
    """Return the chip's result, with each channel judged against the others."""
    _require_any(selection, channels, outcomes)
    fitted = [outcome.result for outcome in outcomes if isinstance(outcome, _Success)]
    snrs = [result.snr_after for result in fitted if result.snr_after is not None]
    usual_db = float(np.median(snrs)) if snrs else 0.0
    ends = [each.records[-1].times[-1] for each in channels if len(each.records[-1])]
    chip_ends = float(np.median(ends)) if ends else 0.0
    judged = [
        _judged(channel, selection.name_of(channel.place), outcome, usual_db, chip_ends)
        for channel, outcome in zip(channels, outcomes, strict=True)
    ]

    blank = Profile((placeholder(fitted[0].profile.encoder.kind),) * selection.size)
    start = replace(selection.nominal or blank, names=selection.names)
    parts, fits = {}, {}
    for channel, outcome, own in zip(channels, outcomes, judged, strict=True):
        if isinstance(own, FailedChannel):
            record = {"failed": own.status, "reason": own.reason}
            parts[channel.place] = Profile((start.channels[channel.place],), calibration=record)
        elif isinstance(outcome, _Success):
            parts[channel.place], fits[channel.place] = own.profile, outcome.fit
    profile = with_gains(with_channels(start, parts), fits, sources)

    if selection.nominal is None:  # each channel's first guess stands in for it
        pairs = zip(start.channels, judged, strict=True)
        guesses = (own.nominal.encoder if isinstance(own, Calibration) else e for e, own in pairs)
        start = replace(start, channels=tuple(guesses), bandwidth=profile.bandwidth)
    results = tuple(
        replace(own, profile=profile, nominal=start, channel=channel.place)
        if isinstance(own, Calibration)
        else own
        for channel, own in zip(channels, judged, strict=True)
    )
    gain_errors = {place: fit.gain_errors for place, fit in fits.items() if fit.gains}
    return ChipCalibration(profile, results, tuple(sources), gain_errors)


def _judged(
    channel: Measured, name: str, outcome: _Outcome, usual_db: float, chip_ends: float
) -> Calibration | FailedChannel:
    """Return a channel's result, which is marked or withdrawn if it is far worse than is usual."""
    if isinstance(outcome, str):
        return FailedChannel(channel.place, name, *faults.diagnosis(channel.records, outcome))
    result = outcome.result
    if len(channel.records) == 1 and (stopped := faults.early_end(channel.records[0], chip_ends)):
        return _as_poor(result, stopped)
    if result.snr_after is None or result.snr_after > usual_db - faults.POORER_DB:
        return result
    # Where the circuit was at its limit, the values stand for that and not for its parts.
    if result.warnings and (reason := faults.saturation(channel.records)):
        return FailedChannel(channel.place, name, "saturated", reason)
    warning = (
        f"It is poor: {result.snr_after:.0f} dB, where most channels give {usual_db:.0f} dB. Its "
        "error bars are wide, and its values are left out of the means and spreads."
    )
    return _as_poor(result, warning)


def _as_poor(result: Calibration, warning: str) -> Calibration:
    record = {**result.profile.calibration, "warnings": [warning, *result.warnings]}
    profile = replace(result.profile, calibration=record)
    return replace(result, profile=profile, warnings=(warning, *result.warnings), status="poor")
