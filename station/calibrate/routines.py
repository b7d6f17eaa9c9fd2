"""The routines for data that have already been taken."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from calibration import Fit, fit_blind, fit_table, fit_waveform
from calibration.fits.bandwidth import default_bandwidth
from calibration.fits.kinds import profile_for_table
from calibration.fits.mixing import Sources
from calibration.fits.options import require_model
from calibration.fits.shared import Shared
from firmware_interface.model import (
    Events,
    Floats,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
)
from firmware_interface.model.numbering import numbered_as_in
from firmware_interface.model.sampler import split_channels
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.calibrate.board import has_fitted_mixing, in_profile
from station.calibrate.channels import (
    Measured,
    Result,
    calibrate_channels,
    with_profile,
    with_remarks,
)
from station.calibrate.comparison import Comparison, against_held_out, compare
from station.calibrate.failure import refuse_undecodable
from station.calibrate.result import Calibration, Origin, conclude
from station.calibrate.selection import (
    Channels,
    Selection,
    alone,
    channels_in,
    select_channel,
    select_channels,
)
from station.calibrate.two_pins import as_one_encoder
from station.reconstruction import residuals

_UNKNOWN = Origin()
_TWO_PINS = (
    "The two channels take turns, and were calibrated as the two pins of one encoder. "
    "To decode such events, give the first channel's the polarity +1 and the second's -1."
)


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
    channel: Channels = None,
    one_source: bool = False,
    origin: Origin = _UNKNOWN,
    progress: Progress = quietly,
) -> Result:
    """Calibrate on events whose input is known.

    Args:
        events: What the board sent.
        nominal: The values to start from. They may be off by a factor of three. With None the kind,
            the sign and the values all come from the data. One of a single channel serves for each.
        waveform: The input of every channel in volts, or a column for each of the board's sources.
            The mixing of several sources is fitted, unless the profile states one.
        find_shift: The waveform has a time axis of its own, as an oscilloscope's has.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the event rate.
        input_delay: The seconds by which the waveform shows the input late.
        input_delay_error: How well that is known. It widens the uncertainties that depend on it.
        channel: A channel's number, or several; all if left out.
        one_source: The channels always hear the same source, as a differential pair's do. They are
            then decoded together, into one signal.
        origin: The board and the file, for the profile's record.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. A poor fit gives a warning.
        For several channels it is a `ChipCalibration`, which names those that failed.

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
    if waveform is None:
        raise InputError("There is no known input. Give a waveform, or calibrate blind.")
    require_model(model)
    if nominal and len(nominal.channels) > 1:
        events = numbered_as_in(nominal, events)
    on_the_pins = []
    is_open = nominal is None and channel is None and not (one_source or origin.names)
    if is_open and (signed := as_one_encoder(events)):
        events, on_the_pins = replace(signed, names=()), [_TWO_PINS]
    names = origin.names or events.names
    count = max(channels_in(events), len(names))
    selection = select_channels(nominal, channel, count, bandwidth, names)
    given = as_waveform(waveform)
    given = Waveform(given.time - input_delay, given.value, given.valid, given.names)
    if one_source and given.value.ndim > 1:
        raise InputError(
            f"The input has {given.columns.shape[1]} signals, and there is to be one source. "
            "Pick it with --input-channel, or A-B for the difference of two."
        )
    gains, remarks = gains_of(selection, given)
    routine = KnownInput(given, gains, find_shift, model, bandwidth, input_delay_error)
    result = calibrate_channels(routine, selection, [events], origin, progress)
    if one_source and result.profile.mixing is None:
        result = with_profile(result, replace(result.profile, mixing=((1.0,),) * selection.size))
    return with_remarks(result, after=[*on_the_pins, *remarks, *_about_a_pair(result)])


@dataclass(frozen=True, eq=False)
class KnownInput:
    """The routine for a recorded input. `calibrate_from_input` explains most attributes.

    Attributes:
        gains: What each channel receives of each of the input's signals; None to fit that.
    """

    waveform: Waveform
    gains: Floats | None
    find_shift: bool
    model: str
    bandwidth: float | None
    delay_error: float
    method: str = "input"

    @property
    def sources(self) -> tuple[str, ...]:
        if self.gains is not None:
            return ()
        return self.waveform.names or tuple(map(str, range(self.waveform.columns.shape[1])))

    def fit(
        self, channel: Measured, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        (events,), received = channel.records, self.waveform
        if self.gains is not None:
            received = Sources(received).mixed(self.gains[channel.place])
        fit = fit_waveform(
            events,
            channel.start,
            received,
            find_shift=self.find_shift,
            model=self.model,
            bandwidth=self.bandwidth,
            delay_error=self.delay_error,
            shared=shared,
            progress=progress,
        )
        if (comparison := against_held_out(events, channel.start, fit)) is None:
            refuse_undecodable(fit, events)
        return fit, comparison


def gains_of(selection: Selection, waveform: Waveform) -> tuple[Floats | None, list[str]]:
    """Return what each channel receives of each signal, or None if that is to be fitted.

    Also return a remark, if crosstalk cannot be measured where one might expect it to be.
    """
    nominal, signals, size = selection.nominal, waveform.columns.shape[1], selection.size
    earlier = nominal.mixing_matrix if nominal else np.eye(size)
    is_stated = nominal and nominal.mixing and not has_fitted_mixing(nominal)
    if signals == 1 and not (nominal and nominal.mixing and earlier.shape[1] == 1):
        if nominal and has_fitted_mixing(nominal):  # it reaches every source alike
            return earlier.sum(axis=1, keepdims=True), []
        return np.ones((size, 1)), []
    if is_stated or signals == 1 or signals > size:
        if signals != earlier.shape[1]:
            raise InputError(
                f"The input has {signals} signals, and the profile has "
                f"{counted(earlier.shape[1], 'source')}. Pick the one that drove the channel."
            )
        return earlier, []
    if signals == earlier.shape[1] and not Sources(waveform).are_distinct:
        return earlier, [
            "The input's signals are too much alike to show crosstalk, so none was fitted. "
            "To measure it, give each source a signal of its own."
        ]
    Sources.of(waveform)  # it refuses those that are not distinct
    return None, []


def _about_a_pair(result: Result) -> list[str]:
    """Return a remark for two channels that heard one input with opposite signs."""
    profile = result.profile
    signs = [own.sign < 0 for own in profile.channels if own.turned() != own]
    if len(result.channels) != 2 or profile.mixing or profile.failures or len(set(signs)) != 2:
        return []
    return [
        "The two channels have opposite signs. If they are a differential pair, "
        "give --one-source to decode them as one signal."
    ]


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
    nominal, place = select_channel(nominal, channel)
    if events.channel is not None:
        events = split_channels(events, len(nominal.channels))[place]
    single = alone(nominal, place)
    unexplained = partial(residuals, bandwidth=nominal.require_bandwidth())
    fit = fit_blind(events, single, unexplained, progress=progress)
    comparison = compare(events, single, fit.encoder, fit, "of the unknown signal")
    return in_profile(nominal, place, conclude(single, fit, "blind", origin, comparison))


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
    start, place = select_channel(
        nominal or profile_for_table(inputs, rates, duty), channel, bandwidth
    )
    fit = fit_table(inputs, rates, start.of_channel(place), duty, model=model)
    if start.bandwidth is None:
        rates = fit.residuals.rate[fit.residuals.rate > 0]
        band = default_bandwidth(1 / np.median(rates, keepdims=True), fit.encoder)
        note = f"A table shows no bandwidth. It is set to suit the rates: {format_si(band, 'Hz')}."
        fit = replace(fit, bandwidth=band, notes=(*fit.notes, note))
    fit = replace(fit, bandwidth=start.bandwidth or fit.bandwidth)
    result = conclude(alone(start, place) if nominal else None, fit, "dc", origin, None)
    return in_profile(start if nominal else None, place, result)
