"""`find_pulses`, which takes a board's events to its pulses, one channel at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import (
    Events,
    Floats,
    Mask,
    Profile,
    WaveformLike,
    as_waveform,
    require_profile,
)
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.numbering import numbered_as_in
from firmware_interface.model.sampler import Train, split_channels
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction.options import as_events
from station.reconstruction.pulses import loops, search, untangling
from station.reconstruction.pulses.channel import PulseChannel
from station.reconstruction.pulses.channel_warnings import fit_warnings, pile_up_warning
from station.reconstruction.pulses.error_bars import error_bars, local_misfits
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.pile_up import possible_pairs
from station.reconstruction.pulses.result import Pulses
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.shape import Shape
from station.reconstruction.pulses.untangling import Doubt
from station.reconstruction.repair.completion import complete

_MIN_SAMPLES = 8  # that can show the noise beside a pulse
_BASELINE_PASSES = 2  # a baseline's finer motion shows only once the noise has fallen
_BEND_PASSES = 4  # each leaves about a tenth of what a circuit's bend did to the last
_UNTANGLING_PASSES = 4  # each changes the noise, and what the neighbouring pulses look like
# Events a Nyquist period, in the check of edges that have no polarity. With fewer, that check would
# take a pulse for a lost sign.
_COUNTING_DENSITY = 3.0
# With fewer pulses than this, a misfit at most of them is as likely a hidden pulse as a wrong
# shape.
_FEW_PULSES = 5
# Of a pulse's height: a smaller pulse beside it is then still taken for an error of the shape.
_MIN_HIDDEN_HEIGHT = 0.15
_PROBED_TIMES = 200  # about so many trial times show how well a lone pulse is seen


class _ChannelPulses(NamedTuple):
    """One channel's part of `Pulses`, which explains the fields."""

    time: Floats
    height: Floats
    time_sigma: Floats
    height_sigma: Floats
    least_height: float
    warnings: list[str]


@long_job
def find_pulses(
    events: Events | ArrayLike,
    profile: Profile,
    shape: WaveformLike,
    *,
    first_edge: str | None = None,
    quiet: bool = False,
    progress: Progress = quietly,
) -> Pulses:
    """Find the time and the height of each pulse in a board's input, with their error bars.

    The number of pulses, the baseline and the noise are found from the events. Pulses may overlap,
    and may have either sign. No bandwidth is needed. ``first_edge``, ``quiet`` and ``progress`` are
    as for `reconstruct`.

    Args:
        events: The board's events, or only their times in seconds.
        profile: The circuit's parameters. Each of its channels is searched by itself.
        shape: One pulse, from time zero on. It is taken to be zero before and after its values.

    Returns:
        The pulses, in time order.

    Raises:
        InputError: There are too few events, they do not suit the profile, or the shape is not a
            single pulse from time zero.

    Example:
        >>> import numpy as np, station
        >>> profile = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-3, "bias": 1})
        >>> pulse = lambda t: np.exp(-(((t - 4e-3) / 1e-3) ** 2))
        >>> events = station.encode(lambda t: 0.5 * pulse(t - 0.0312), profile, seconds=0.1)
        >>> time = np.linspace(0, 8e-3, 81)
        >>> pulses = station.find_pulses(events, profile, station.Waveform(time, pulse(time)))
        >>> pulses.time.round(6).tolist(), pulses.height.round(4).tolist()
        ([0.0312], [0.5])
    """
    events = as_events(events)
    waveform = as_waveform(shape)
    profile = replace(require_profile(profile), bandwidth=_bandwidth_for_counting(events, profile))
    input_shape = Shape.of(waveform)
    if profile.mixing:
        raise InputError("Pulses are not sought through a mixing matrix. Pick one --channel.")
    completed = complete(numbered_as_in(profile, events), profile, first_edge)

    channel_count = len(profile.channels)
    by_channel: dict[int, _ChannelPulses] = {}
    warnings: list[str] = []
    for number, channel_events in enumerate(split_channels(completed, channel_count)):
        progress(number / channel_count, "Finding pulses")
        prefix = f"Channel {profile.name_of(number)}: " if channel_count > 1 else ""
        train = _usable_train(channel_events, profile, number)
        filtered_shape = Shape.of(waveform, train.encoder) if train.encoder.terms else input_shape
        channel = PulseChannel.of(train, filtered_shape)
        if np.count_nonzero(~channel.spoilt) < _MIN_SAMPLES or number in profile.failures:
            warnings.append(f"{prefix}It has too few events or no calibration, and is left out.")
            continue
        covariance = profile.covariances[number] if profile.covariances else None
        by_channel[number] = _find_in_channel(channel, covariance)
        warnings += [prefix + text for text in by_channel[number].warnings]
    if len(profile.failures) == channel_count:
        raise InputError(
            f"The profile's calibration failed ({profile.failures[0]}), so no pulse can be found "
            "with it. Pick another channel, or calibrate again."
        )
    if not by_channel:
        raise InputError(
            f"There are under {_MIN_SAMPLES} samples, too few to tell a pulse from noise. "
            "Check the channel and the profile, or record for longer."
        )
    if not quiet:
        for message in warnings:
            warn(message)
    return _merge_channels(by_channel, tuple(warnings), events.simulated, input_shape)


def _bandwidth_for_counting(events: Events, profile: Profile) -> float | None:
    """Return the band in which edges with no polarity are checked for a lost sign, or None.

    It has to hold the baseline only.
    """
    if events.polarity is not None or len(events) < 2 or events.ticks[-1] == events.ticks[0]:
        return None
    rate = len(events) / len(profile.channels) / float(np.ptp(events.times))
    return rate / (2 * _COUNTING_DENSITY)


def _usable_train(events: Events, profile: Profile, number: int) -> Train:
    """Return a channel's events up to where their sign or level is lost, if it needs that."""
    train = Train.of(events, profile.channels[number], profile.clock_scale)
    return train if train.encoder.senses_change else train[train.time <= train.ambiguous]


def _find_in_channel(channel: PulseChannel, covariance: Covariance | None) -> _ChannelPulses:
    trials = TrialTimes.of(channel)
    fit, doubts = _fit_channel(channel, trials)
    warnings = list(fit_warnings(fit, trials))
    fit = fit.with_allowance(min_mismatch=0.0).refined()
    is_reported = _mark_reported(fit, trials)
    pairs = possible_pairs(fit, trials, is_reported)
    if pairs:
        warnings.append(pile_up_warning(fit, pairs))
    height_sigma, time_sigma = error_bars(fit, trials, doubts + pairs, covariance)
    width = channel.shape.width
    return _ChannelPulses(
        time=float(channel.train.origin) + fit.times[is_reported] * width,
        height=fit.heights[is_reported],
        time_sigma=time_sigma[is_reported] * width,
        height_sigma=height_sigma[is_reported],
        least_height=_least_height(fit, trials),
        warnings=warnings,
    )


def _merge_channels(
    by_channel: dict[int, _ChannelPulses], warnings: tuple[str, ...], simulated: bool, shape: Shape
) -> Pulses:
    """Return all channels' pulses in time order."""
    parts = by_channel.values()
    time = np.concatenate([part.time for part in parts])
    order = np.argsort(time, kind="stable")
    channel = np.repeat(list(by_channel), [len(part.time) for part in parts]).astype(np.int64)
    return Pulses(
        time=time[order],
        height=np.concatenate([part.height for part in parts])[order],
        time_sigma=np.concatenate([part.time_sigma for part in parts])[order],
        height_sigma=np.concatenate([part.height_sigma for part in parts])[order],
        channel=channel[order],
        least_height=max(part.least_height for part in parts),
        warnings=warnings,
        simulated=simulated,
        _shape=shape,
    )


def _fit_channel(channel: PulseChannel, trials: TrialTimes) -> tuple[PulseFit, list[Doubt]]:
    """Return the best fit of a channel's pulses and baseline, and the doubts that remain."""
    fit = search.add_pulses(PulseFit.empty(channel), trials)
    for _ in range(_BASELINE_PASSES):
        moving = search.with_moving_baseline(fit, trials)
        if moving is fit:
            break
        fit = search.add_pulses(
            search.prune(moving.with_noise(), trials, trials.keep_price), trials
        )
    if channel.samples.bend:
        for _ in range(_BEND_PASSES):
            fit = fit.refined().with_noise()
    fit = fit.with_noise(update_jitter=True)
    if fit.noise.mismatch and len(fit.times) < _FEW_PULSES:
        fit = _look_for_hidden_pulses(fit, trials)
    fit, doubts = _untangle_all(fit, trials)
    fit = search.prune(fit, trials, trials.keep_price)
    if fit.noise.mismatch:
        # A fit that allows for a mismatch fits less closely, and so would go on showing one.
        closest = fit.with_allowance(mismatch=0.0, min_mismatch=0.0).refined().with_noise()
        fit = fit.with_allowance(mismatch=min(closest.noise.mismatch, fit.noise.mismatch)).refined()
    return fit, doubts


def _untangle_all(fit: PulseFit, trials: TrialTimes) -> tuple[PulseFit, list[Doubt]]:
    """Untangle each suspect place once. Return the new fit, and the doubts that remain."""
    visited: set[int] = set()  # places, rounded to whole reaches
    doubts: list[Doubt] = []
    for _ in range(_UNTANGLING_PASSES):
        places = untangling.suspect_places(fit, trials)
        is_new = [round(place / trials.reach) not in visited for place in places]
        places = untangling.thin_out(places[is_new], trials)
        if not len(places):
            break
        visited |= {round(place / trials.reach) for place in places}
        fit, new_doubts = untangling.untangle(fit, trials, places)
        fit = fit.with_noise(update_jitter=bool(fit.left_out.any()))
        doubts += new_doubts
    return fit, doubts


def _look_for_hidden_pulses(fit: PulseFit, trials: TrialTimes) -> PulseFit:
    """Try to explain a seeming error of the shape by further pulses that overlap the known ones.

    Return the fit with those if it leaves nothing but noise, and otherwise the given fit.
    """
    places = untangling.thin_out(fit.times, trials)
    other, _ = untangling.untangle(fit.with_allowance(mismatch=0.0), trials, places)
    explains_all = len(other.times) <= 2 * len(fit.times) and not local_misfits(other, trials).any()
    smallest = np.abs(other.heights).min(initial=np.inf)
    are_sizeable = smallest > _MIN_HIDDEN_HEIGHT * np.abs(fit.heights).min()
    return other.with_noise() if explains_all and are_sizeable else fit


def _mark_reported(fit: PulseFit, trials: TrialTimes) -> Mask:
    """Mark the pulses whose peak lies within the record, and that stand out of the noise."""
    channel = fit.channel
    # Close neighbours seem weak beside each other, but have paid their price in the untangling.
    distances = np.diff(fit.times, prepend=-np.inf, append=np.inf)
    has_close_neighbour = np.minimum(distances[:-1], distances[1:]) < trials.reach
    stands_out = (fit.significance >= trials.price) | has_close_neighbour
    if channel.train.encoder.clocked:
        # Against a carrier, rounding is alike from period to period, and can look like a pulse.
        volts = np.abs(fit.heights) * np.abs(channel.shape.values).max()
        volts_of_a_tick = channel.tick * np.median(np.sqrt(fit.jitter[0]) / channel.unit)
        stands_out &= volts > 2 * volts_of_a_tick
    peaks = fit.times + channel.shape.peak
    is_inside = (peaks > channel.sampling.start[0]) & (peaks < channel.sampling.stop[-1])
    return np.asarray(stands_out & is_inside)


def _least_height(fit: PulseFit, trials: TrialTimes) -> float:
    """Return the height at which a lone pulse usually lowers χ² by just its price."""
    times = trials.times[:: len(trials.times) // _PROBED_TIMES | 1].copy()
    # For any residual, a match's height over its score is the standard deviation of a height.
    any_residual = np.ones(len(fit.values))
    root = loops.root_of(fit.noise.band)
    heights, scores = loops.matches(fit.channel.sampling, root, any_residual, times)
    height_sigmas = np.abs(heights[scores > 0]) / scores[scores > 0]
    return float(np.sqrt(trials.price) * np.median(height_sigmas))
