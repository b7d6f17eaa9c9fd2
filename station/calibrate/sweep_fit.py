"""Fitting each channel to a generator's sweep, and checking it on the tone that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration import Fit, Setting, fit_generator
from calibration.fits.shared import Shared
from firmware_interface.model import Events, format_si
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress
from station.calibrate.channels import ChannelTask, Result, calibrate_channels
from station.calibrate.comparison import Comparison, against_tone, compare
from station.calibrate.result import Origin
from station.calibrate.selection import Selection
from station.calibrate.survey import longest_interval
from station.calibrate.sweep import SweepReading

# The check fails if its error is over both of these.
_MAX_ERROR_RATIO = 5.0  # times the fit's residual
_MAX_ERROR_SHARE = 0.003  # of the tone's amplitude
# A channel takes the difference of its sources if its gains sum to under this share of their sizes.
_MIN_COMMON_GAIN = 0.05

_Step = tuple[Setting, Events]


def fit_sweep(
    selection: Selection,
    gains: Mapping[int, float],
    readings: Sequence[SweepReading],
    origin: Origin,
    model: str,
    bandwidth: float | None,
    progress: Progress,
) -> Result:
    """Calibrate the selected channels on a sweep. ``gains`` come from `generator_gains`."""
    steps = tuple((reading.setting, reading.is_check) for reading in readings)
    records = [reading.settled for reading in readings]
    routine = _SweepRoutine(steps, gains, model, bandwidth)
    return calibrate_channels(routine, selection, records, origin, progress)


def generator_gains(selection: Selection) -> dict[int, float]:
    """Return, by place, what each channel receives of one generator on all the board's sources."""
    nominal = selection.nominal
    gains = dict.fromkeys(selection.places, 1.0)
    if nominal is None:
        return gains
    mixing = nominal.mixing_matrix
    for place in set(selection.places) - nominal.failures.keys():
        row = mixing[place]
        if abs(row.sum()) < _MIN_COMMON_GAIN * np.abs(row).sum() or not row.any():
            raise InputError(
                f"Channel {nominal.name_of(place)} takes the difference of its sources, so it does "
                "not hear one generator on all of them. Calibrate it from a known input."
            )
        gains[place] = float(row.sum())
    return gains


@dataclass(frozen=True)
class _SweepRoutine:
    """The `Routine` for a generator's settings.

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
        self, channel: ChannelTask, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        """Fit the steps that are not the check, then try the result on the one that is."""
        gain = self.gains[channel.place]
        steps: list[_Step] = []
        check: _Step | None = None
        for (setting, is_check), events in zip(self.steps, channel.records, strict=True):
            level, amplitude = gain * setting.level, abs(gain) * setting.amplitude
            received = Setting(level, amplitude, setting.frequency)
            if is_check:
                check = received, events
            else:
                steps.append((received, events))
        if channel.nominal is None:
            steps = _without_slow_levels(steps)
        fit = fit_generator(
            steps,
            channel.nominal,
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
        if check:
            tone, events = check
            subject = f"a tone at {format_si(tone.frequency, 'Hz')}, which the fit left out"
            if comparison := compare(events, channel.nominal, fit.encoder, fit, subject):
                tone = replace(tone, amplitude=tone.amplitude * fit.sine_gain)
                comparison = against_tone(comparison, tone, fit.encoder.senses_change)
                warnings = _check_warnings(fit, comparison, tone)
        return replace(fit, warnings=(*fit.warnings, *warnings)), comparison


def _without_slow_levels(steps: Sequence[_Step]) -> list[_Step]:
    """Drop the DC levels at which the board hardly works, where a probe may have ended."""
    of_tones = [longest_interval(events) for setting, events in steps if setting.amplitude]
    max_interval = 2 * np.median(of_tones or [np.inf])
    return [
        (setting, events)
        for setting, events in steps
        if setting.amplitude or longest_interval(events) <= max_interval
    ]


def _check_warnings(fit: Fit, comparison: Comparison, tone: Setting) -> list[str]:
    assert comparison.errors
    error = float(np.sqrt(np.mean(comparison.errors.after**2)))
    residual = float(np.sqrt(np.mean(fit.residuals.error[fit.residuals.used] ** 2)))
    if error < max(_MAX_ERROR_RATIO * residual, _MAX_ERROR_SHARE * tone.amplitude):
        return []
    return [
        f"The check failed: a tone that was not fitted comes out {format_si(error, 'V', 2)} rms "
        f"off, where the fit left {format_si(residual, 'V', 2)}. "
        "Look for drift, or for too few events a Nyquist period."
    ]
