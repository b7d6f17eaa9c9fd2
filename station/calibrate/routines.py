"""The routines for data that have already been taken: a known input, events alone, or a table."""

from __future__ import annotations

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
from station.calibrate.board import finish_on_board, has_fitted_mixing
from station.calibrate.channels import (
    ChannelTask,
    Result,
    calibrate_channels,
    with_notes,
    with_profile,
)
from station.calibrate.comparison import Comparison, against_held_out, compare
from station.calibrate.conclusion import conclude
from station.calibrate.failure import refuse_undecodable
from station.calibrate.result import Calibration, Origin
from station.calibrate.selection import (
    Channels,
    Selection,
    channel_count,
    channel_profile,
    select_channel,
    select_channels,
)
from station.calibrate.two_pins import as_one_encoder
from station.reconstruction import residuals

_NO_ORIGIN = Origin()
_TWO_PINS_NOTE = (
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
    origin: Origin = _NO_ORIGIN,
    progress: Progress = quietly,
) -> Result:
    """Calibrate on events whose input is known.

    Args:
        events: What the board sent.
        nominal: The values to start from. They may be off by a factor of three. With None the kind,
            the sign and the values all come from the data. A profile of a single channel is the
            start for every channel.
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
        progress: Called with the share that is done and a few words. It may raise `Cancelled`.

    Returns:
        A `Calibration`, which has the new profile, its table, and notes. A poor fit gives a
        warning. For several channels it is a `ChipCalibration`, which names those that failed.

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
    pin_notes = []
    may_be_one_encoder = nominal is None and channel is None and not (one_source or origin.names)
    if may_be_one_encoder and (signed := as_one_encoder(events)):
        events = replace(signed, names=())
        pin_notes.append(_TWO_PINS_NOTE)
    names = origin.names or events.names
    count = max(channel_count(events), len(names))
    selection = select_channels(nominal, channel, count, bandwidth, names)
    late = as_waveform(waveform)
    known_input = Waveform(late.time - input_delay, late.value, late.valid, late.names)
    if one_source and known_input.value.ndim > 1:
        raise InputError(
            f"The input has {known_input.columns.shape[1]} signals, and there is to be one source. "
            "Pick it with --input-channel, or A-B for the difference of two."
        )
    gains, gain_notes = input_gains(selection, known_input)
    routine = KnownInput(known_input, gains, find_shift, model, bandwidth, input_delay_error)
    result = calibrate_channels(routine, selection, [events], origin, progress)
    if one_source and result.profile.mixing is None:
        result = with_profile(result, replace(result.profile, mixing=((1.0,),) * selection.size))
    return with_notes(result, after=[*pin_notes, *gain_notes, *_pair_notes(result)])


@dataclass(frozen=True, eq=False)
class KnownInput:
    """The `Routine` for a recorded input. `calibrate_from_input` describes most attributes.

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
        self, channel: ChannelTask, shared: Shared | None, progress: Progress
    ) -> tuple[Fit, Comparison | None]:
        """Fit one channel, and try the result on the blocks that were held out."""
        (events,) = channel.records
        received = self.waveform
        if self.gains is not None:
            received = Sources(self.waveform).mixed(self.gains[channel.place])
        fit = fit_waveform(
            events,
            channel.nominal,
            received,
            find_shift=self.find_shift,
            model=self.model,
            bandwidth=self.bandwidth,
            delay_error=self.delay_error,
            shared=shared,
            progress=progress,
        )
        comparison = against_held_out(events, channel.nominal, fit)
        if comparison is None:
            refuse_undecodable(fit, events)
        return fit, comparison


def input_gains(selection: Selection, waveform: Waveform) -> tuple[Floats | None, list[str]]:
    """Return what each channel receives of each signal, or None if that is to be fitted.

    Also return a note, if crosstalk cannot be measured where one might expect it to be.
    """
    nominal = selection.nominal
    mixing = nominal.mixing_matrix if nominal else np.eye(selection.size)
    signal_count, source_count = waveform.columns.shape[1], mixing.shape[1]
    has_mixing = bool(nominal and nominal.mixing)
    was_fitted = bool(nominal and has_fitted_mixing(nominal))
    if signal_count == 1:
        if has_mixing and source_count == 1:
            return mixing, []
        if was_fitted:  # the one signal reaches every source alike
            return mixing.sum(axis=1, keepdims=True), []
        return np.ones((selection.size, 1)), []

    is_stated = has_mixing and not was_fitted
    if is_stated or signal_count > selection.size:  # the mixing is not to be fitted, or cannot be
        if signal_count != source_count:
            raise InputError(
                f"The input has {signal_count} signals, and the profile has "
                f"{counted(source_count, 'source')}. Pick the one that drove the channel."
            )
        return mixing, []
    if signal_count == source_count and not Sources(waveform).are_distinct:
        return mixing, [
            "The input's signals are too much alike to show crosstalk, so none was fitted. "
            "To measure it, give each source a signal of its own."
        ]
    Sources.of(waveform)  # raises InputError for signals that are not distinct
    return None, []


def _pair_notes(result: Result) -> list[str]:
    """Return a note for two channels that received one input with opposite signs."""
    profile = result.profile
    signs = {
        encoder.sign for encoder in profile.channels if encoder.with_inverted_input() != encoder
    }
    if len(result.channels) != 2 or profile.mixing or profile.failures or len(signs) != 2:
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
    origin: Origin = _NO_ORIGIN,
    progress: Progress = quietly,
) -> Calibration:
    """Calibrate on the events of an unknown signal that lies within the profile's bandwidth.

    Only what the events determine is changed, which gain and offset never are. The result has no
    SNR. `calibrate_from_input` describes ``origin`` and ``progress``.

    Args:
        events: What the board sent, at over 1.3 events a Nyquist period.
        nominal: The values to start from, with a bandwidth.
        channel: The channel's number, for a profile of several.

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
    single = channel_profile(nominal, place)
    unexplained = partial(residuals, bandwidth=nominal.require_bandwidth())
    fit = fit_blind(events, single, unexplained, progress=progress)
    comparison = compare(events, single, fit.encoder, fit, "the unknown signal")
    return finish_on_board(nominal, place, conclude(single, fit, "blind", origin, comparison))


def calibrate_from_table(
    inputs: ArrayLike,
    rates: ArrayLike,
    nominal: Profile | None = None,
    *,
    duty: ArrayLike | None = None,
    model: str = "auto",
    bandwidth: float | None = None,
    channel: int | None = None,
    origin: Origin = _NO_ORIGIN,
) -> Calibration:
    """Calibrate on the event rates that were read at constant inputs.

    The result has no SNR. `calibrate_from_input` describes ``bandwidth`` and ``origin``.

    Args:
        inputs: The constant inputs, in volts.
        rates: The events a second at each. An ASDM's rate counts both edges.
        nominal: The values to start from. With None the kind too comes from the table.
        duty: For an ASDM, the share of the time that its pin is high.
        model: With ``auto``, a rate that falls with the input is a negative gain.
        channel: The channel's number, for a profile of several.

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
    result = conclude(channel_profile(start, place) if nominal else None, fit, "dc", origin, None)
    return finish_on_board(start if nominal else None, place, result)
