"""The routines for data that have already been taken, and how each picks its channel."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from calibration import fit_blind, fit_table, fit_waveform
from calibration.fits.kinds import kind_of_table, own_bandwidth
from firmware_interface.model import (
    Events,
    Floats,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
)
from firmware_interface.model.sampler import split_channels
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.calibrate.comparison import against_held_out, compare
from station.calibrate.result import Calibration, Origin, conclude
from station.reconstruction import residuals

_UNKNOWN = Origin()


@long_job
def calibrate_from_input(
    events: Events,
    nominal: Profile | None,
    waveform: WaveformLike,
    *,
    find_shift: bool = False,
    model: str = "auto",
    bandwidth: float | None = None,
    input_delay: float = 0.0,
    input_delay_error: float = 0.0,
    channel: int | None = None,
    origin: Origin = _UNKNOWN,
    progress: Progress = quietly,
) -> Calibration:
    """Calibrate on events whose input is known.

    Args:
        events: What the board sent.
        nominal: The values to start from. They may be off by a factor of three. With None the kind,
            the sign and the values all come from the data.
        waveform: The channel's input in volts, or a column for each of the board's sources.
        find_shift: The waveform has a time axis of its own, as an oscilloscope's has.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the event rate.
        input_delay: The seconds by which the waveform shows the input late.
        input_delay_error: How well that is known. It widens the uncertainties that depend on it.
        channel: Which one, for a profile of several.
        origin: The board and the file, for the profile's record.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. A poor fit gives a warning.

    Raises:
        InputError: There are too few events while the input is known, the kind cannot be
            calibrated, the input is constant, or the fit explains under 10 dB of it.

    Example:
        >>> import station
        >>> with station.connect("sim://asdm?clock=virtual&mismatch=0.1") as board:
        ...     run = board.acquire(seconds=0.02)
        >>> result = station.calibrate_from_input(run.events, run.profile, run.reference)
        >>> result.snr_after > 70
        True
    """
    if not (math.isfinite(input_delay) and 0 <= input_delay_error < math.inf):
        raise InputError("The input's delay or its error is not a number of seconds. Give one.")
    if nominal is None:
        number, single, events, gains = 0, None, events.of_channel(channel or 0), np.ones(1)
    else:
        nominal, number = select_channel(nominal, channel, bandwidth)
        single, events = nominal.of_channel(number), events_of_channel(events, nominal, number)
        gains = nominal.mixing_matrix[number]
    given = _input_of(gains, waveform)
    fit = fit_waveform(
        events,
        single,
        Waveform(given.time - input_delay, given.value, given.valid),
        find_shift=find_shift,
        model=model,
        bandwidth=bandwidth,
        delay_error=input_delay_error,
        progress=progress,
    )
    comparison = against_held_out(events, single, fit)
    return conclude(nominal, number, fit, "input", origin, comparison)


@long_job
def calibrate_blind(
    events: Events,
    nominal: Profile,
    *,
    channel: int | None = None,
    origin: Origin = _UNKNOWN,
    progress: Progress = quietly,
) -> Calibration:
    """Calibrate on the events of an unknown signal that lies within the profile's bandwidth.

    Only what the events determine is changed, which gain and offset never are.

    Args:
        events: What the board sent, at over 1.3 events a Nyquist period.
        nominal: The values to start from, with a bandwidth.
        channel: Which one, for a profile of several.
        origin: The board and the file, for the profile's record.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. It has no SNR.

    Raises:
        InputError: There are too few events, there is no bandwidth, or the kind cannot be
            calibrated.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&leak=3k") as board:
        ...     run = board.acquire(seconds=0.02)
        >>> keys = {"kind": "iaf", "threshold": 6e-5, "bias": 2, "bandwidth": 4000}
        >>> result = station.calibrate_blind(run.events, station.Profile.from_dict(keys))
        >>> round(result.profile.encoder.leak, -2)
        3000.0
    """
    nominal, channel = select_channel(nominal, channel)
    events, single = events_of_channel(events, nominal, channel), nominal.of_channel(channel)
    unexplained = partial(residuals, bandwidth=nominal.require_bandwidth())
    fit = fit_blind(events, single, unexplained, progress=progress)
    comparison = compare(events, single, fit.encoder, fit, "of the unknown signal")
    return conclude(nominal, channel, fit, "blind", origin, comparison)


def calibrate_from_table(
    inputs: ArrayLike,
    rates: ArrayLike,
    nominal: Profile | None = None,
    *,
    duty: ArrayLike | None = None,
    model: str = "auto",
    bandwidth: float | None = None,
    channel: int | None = None,
    origin: Origin = _UNKNOWN,
) -> Calibration:
    """Calibrate on the event rates that were read at constant inputs.

    Args:
        inputs: In volts.
        rates: Events a second. An ASDM's rate counts both edges.
        nominal: The values to start from. With None the kind too comes from the table.
        duty: For an ASDM, the share of the time that its pin is high.
        model: With ``auto``, a rate that falls with the input is a negative gain.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the rates.
        channel: Which one, for a profile of several.
        origin: The board and the file, for the profile's record.

    Returns:
        The calibrated profile, with its table, notes and warnings. It has no SNR.

    Raises:
        InputError: The columns differ in length, or no circuit of the kind gives such readings.

    Example:
        >>> import station
        >>> nominal = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 1})
        >>> result = station.calibrate_from_table([-1, 0, 1], [20e3, 40e3, 60e3], nominal)
        >>> round(result.profile.encoder.bias, 6)
        2.0
    """
    start, channel = select_channel(
        nominal or kind_of_table(inputs, rates, duty), channel, bandwidth
    )
    fit = fit_table(inputs, rates, start.of_channel(channel), duty, model=model)
    if start.bandwidth is None:
        band = own_bandwidth(
            1 / np.median(fit.residuals.rate[fit.residuals.rate > 0], keepdims=True)
        )
        note = f"A table shows no bandwidth. It is set to suit the rates: {format_si(band, 'Hz')}."
        fit = replace(fit, bandwidth=band, notes=(*fit.notes, note))
    fit = replace(fit, bandwidth=start.bandwidth or fit.bandwidth)
    return conclude(start if nominal else None, channel, fit, "dc", origin, None)


def select_channel(
    nominal: Profile | None, channel: int | None, bandwidth: float | None = None
) -> tuple[Profile, int]:
    """The profile and the number of its channel, once both are known to be fit for calibration."""
    if nominal is None:
        raise InputError("There is no nominal profile, which a blind fit needs. Give --profile.")
    if bandwidth is not None:
        nominal = replace(nominal, bandwidth=bandwidth)
    count = len(nominal.channels)
    if channel is None and count > 1:
        raise InputError(
            f"The profile has {count} channels, which are calibrated one at a time. "
            f"Pick 0 to {count - 1} with --channel."
        )
    nominal.of_channel(channel or 0).encoder.fitted_keys()
    return nominal, channel or 0


def events_of_channel(events: Events, nominal: Profile, channel: int) -> Events:
    """Events with no channel numbers are taken to be just that channel's."""
    if events.channel is None:
        return events
    return split_channels(events, len(nominal.channels))[channel]


def _input_of(gains: Floats, waveform: WaveformLike | None) -> Waveform:
    """What a channel receives, given its gain for each source."""
    if waveform is None:
        raise InputError("There is no known input. Give a waveform, or calibrate blind.")
    waveform = as_waveform(waveform)
    signals = waveform.columns.shape[1]
    if signals == len(gains):
        heard = gains != 0  # a fault on another source does not matter
        return Waveform(waveform.time, waveform.columns[:, heard] @ gains[heard], waveform.valid)
    if signals == 1:
        return waveform
    raise InputError(
        f"The input has {signals} signals, and the profile has {len(gains)} "
        f"source{'s' if len(gains) > 1 else ''}. Pick the one that drove the channel."
    )
