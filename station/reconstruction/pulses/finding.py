"""From a board's events to its pulses, one channel at a time."""

from collections.abc import Iterator
from dataclasses import replace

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
from firmware_interface.model.numbering import numbered_as_in
from firmware_interface.model.sampler import Train, split_channels
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction import options
from station.reconstruction.group_survey import ASSUMED, Spans
from station.reconstruction.pulses import loops, search, untangling
from station.reconstruction.pulses.error_bars import error_bars, misfits
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.pile_up import possible_pairs
from station.reconstruction.pulses.readings import PulseSamples
from station.reconstruction.pulses.result import Pulses
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.shape import Shape
from station.reconstruction.pulses.untangling import Doubt
from station.reconstruction.repair.completion import complete
from station.reconstruction.repair.splicing import runs

_FEWEST_SAMPLES = 8  # that can show the noise beside a pulse
_PASSES = 4  # of untangling, since each changes the noise and what its neighbours look like
_BEND_PASSES = 4  # each leaves about a tenth of what a circuit's bend did to the last
# Events a Nyquist period. With fewer, a pulse would cost a bare list of edges its sign.
_COUNTING_DENSITY = 3.0
_FEW = 5  # pulses, under which a misfit at most of them is as likely a hidden pulse as the shape
_HIDDEN = 0.15  # of a pulse: a smaller one beside it is then still taken for an error of the shape
_NOISY = 0.05  # of a threshold, which is more than any working circuit's noise
_NOTABLE_MISMATCH = 2e-3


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
    """The time and the height of each pulse in a board's input, with their error bars.

    Their number, the baseline and the noise are found from the events. Pulses may overlap, and may
    have either sign. No bandwidth is needed.

    Args:
        events: What the board sent, or only its times in seconds.
        profile: Its model. Each of its channels is searched by itself.
        shape: One pulse, from time zero on. It is zero before and after its samples.
        first_edge: ``rising`` or ``falling``, for edges that have no polarity.
        quiet: Keep the warnings in the result, and do not issue them.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The pulses, in time order.

    Raises:
        InputError: There are too few events, they do not suit the profile, or the shape is no
            single pulse from time zero.

    Example:
        >>> import numpy as np, station
        >>> profile = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-3, "bias": 1})
        >>> pulse = lambda t: np.exp(-(((t - 4e-3) / 1e-3) ** 2))
        >>> events = station.encode(lambda t: 0.5 * pulse(t - 0.0312), profile, seconds=0.1)
        >>> time = np.linspace(0, 8e-3, 81)
        >>> found = station.find_pulses(events, profile, station.Waveform(time, pulse(time)))
        >>> found.time.round(6).tolist(), found.height.round(4).tolist()
        ([0.0312], [0.5])
    """
    events, waveform = options.as_events(events), as_waveform(shape)
    profile = replace(require_profile(profile), bandwidth=_band_for_counting(events, profile))
    bare = Shape.of(waveform)
    if profile.mixing:
        raise InputError("Pulses are not sought through a mixing matrix. Pick one --channel.")
    whole = complete(numbered_as_in(profile, events), profile, first_edge)
    rows, least, warnings = list[Floats](), list[float](), list[str]()
    for number, part in enumerate(split_channels(whole, len(profile.channels))):
        progress(number / len(profile.channels), "Finding pulses")
        called = f"Channel {profile.name_of(number)}: " * (len(profile.channels) > 1)
        train = _train(part, profile, number)
        seen = Shape.of(waveform, train.encoder) if train.encoder.terms else bare
        readings = PulseSamples.of(train, seen)
        if np.count_nonzero(~readings.spoilt) < _FEWEST_SAMPLES or number in profile.failures:
            warnings.append(f"{called}It has too few events or no calibration, and is left out.")
            continue
        grid = TrialTimes.of(readings)
        fit, doubts = _fitted(readings, grid)
        warnings += (called + text for text in _warnings(fit, grid))
        fit = fit.allowing(least_mismatch=0.0).with_pulses(fit.times, fit.heights, search.STEPS)
        is_reported = _are_reported(fit, grid)
        pairs = possible_pairs(fit, grid, is_reported)
        if pairs:
            warnings.append(called + _pile_up_warning(fit, pairs))
        covariance = profile.covariances[number] if profile.covariances else None
        by_height, by_time = error_bars(fit, grid, doubts + pairs, covariance)
        time = float(train.origin) + fit.times * seen.width
        found = np.array([time, fit.heights, by_time * seen.width, by_height, 0 * time + number])
        rows.append(found[:, is_reported])
        least.append(_least_height(fit, grid))
    if not rows:
        raise InputError(
            f"There are under {_FEWEST_SAMPLES} samples, too few to tell a pulse from noise. "
            "Check the channel and the profile, or record for longer."
        )
    table = np.hstack(rows)
    time, height, time_sigma, height_sigma, channel = table[:, np.argsort(table[0], kind="stable")]
    for message in () if quiet else warnings:
        warn(message)
    facts = channel.astype(np.int64), max(least), tuple(warnings), events.simulated, bare
    return Pulses(time, height, time_sigma, height_sigma, *facts)


def _band_for_counting(events: Events, profile: Profile) -> float | None:
    """Return a band within which the baseline lies, by which bare edges' count can be checked."""
    if events.polarity is not None or len(events) < 2 or events.ticks[-1] == events.ticks[0]:
        return None
    rate = len(events) / len(profile.channels) / float(np.ptp(events.times))
    return rate / (2 * _COUNTING_DENSITY)


def _train(events: Events, profile: Profile, number: int) -> Train:
    """Return a channel's events, up to where their sign or level is lost."""
    train = Train.of(events, profile.channels[number], profile.clock_scale)
    return train if train.encoder.senses_change else train[train.time <= train.ambiguous]


def _fitted(readings: PulseSamples, grid: TrialTimes) -> tuple[PulseFit, list[Doubt]]:
    fit = search.searched(PulseFit.empty(readings), grid)
    for _ in range(2):  # a baseline's finer motion shows only once the noise has fallen
        if (moving := search.with_moving_baseline(fit, grid)) is fit:
            break
        fit = search.searched(search.pruned(moving.with_noise(), grid, grid.rent), grid)
    for _ in range(_BEND_PASSES if readings.samples.bend else 0):
        fit = fit.with_pulses(fit.times, fit.heights, search.STEPS).with_noise()
    fit = fit.with_noise(anew=True)
    if fit.noise.mismatch and len(fit.times) < _FEW:
        fit = _with_the_shape_trusted(fit, grid)
    seen, doubts = set[int](), list[Doubt]()
    for _ in range(_PASSES):
        places = untangling.suspect_places(fit, grid)
        places = untangling.apart(places[[round(p / grid.reach) not in seen for p in places]], grid)
        if not len(places):
            break
        seen |= {round(place / grid.reach) for place in places}
        fit, more = untangling.untangled(fit, grid, places)
        fit, doubts = fit.with_noise(anew=bool(fit.left_out.any())), doubts + more
    fit = search.pruned(fit, grid, grid.rent)
    # A fit that allows for a mismatch fits less closely, and so would go on showing one.
    if fit.noise.mismatch:
        closest = fit.allowing(mismatch=0.0, least_mismatch=0.0)
        shown = closest.with_pulses(fit.times, fit.heights, search.STEPS).with_noise().noise
        fit = fit.allowing(mismatch=min(shown.mismatch, fit.noise.mismatch))
        fit = fit.with_pulses(fit.times, fit.heights, search.STEPS)
    return fit, doubts


def _with_the_shape_trusted(fit: PulseFit, grid: TrialTimes) -> PulseFit:
    """Return the fit with pulses hidden in its few others, if those leave nothing but noise."""
    trusting = fit.allowing(mismatch=0.0)
    other = untangling.untangled(trusting, grid, untangling.apart(fit.times, grid))[0]
    fits = len(other.times) <= 2 * len(fit.times) and not misfits(other, grid).any()
    sizes = np.abs(other.heights)
    are_alike = sizes.min(initial=np.inf) > _HIDDEN * np.abs(fit.heights).min()
    return other.with_noise() if fits and are_alike else fit


def _are_reported(fit: PulseFit, grid: TrialTimes) -> Mask:
    """Mark the pulses whose peak the record holds, and that stand out of the noise."""
    sampling, peaks = fit.readings.sampling, fit.times + fit.readings.shape.peak
    # Close neighbours seem weak beside each other, but have paid their price in the untangling.
    gaps = np.diff(fit.times, prepend=-np.inf, append=np.inf)
    stands_out = (fit.significance >= grid.price) | (np.minimum(gaps[:-1], gaps[1:]) < grid.reach)
    if fit.readings.train.encoder.clocked:
        # Against a carrier, rounding is alike from period to period, and can look like a pulse.
        volts = np.abs(fit.heights) * np.abs(fit.readings.shape.values).max()
        a_tick = fit.readings.tick * np.median(np.sqrt(fit.jitter[0]) / fit.readings.unit)
        stands_out &= volts > 2 * a_tick
    return np.asarray(stands_out & (peaks > sampling.start[0]) & (peaks < sampling.stop[-1]))


def _least_height(fit: PulseFit, grid: TrialTimes) -> float:
    """Return the height at which a lone pulse usually explains its price."""
    pulls = np.ones(len(fit.values))
    root = loops.root_of(fit.noise.band)
    heights, scores = loops.matches(
        fit.readings.sampling, root, pulls, grid.times[:: len(grid.times) // 200 | 1].copy()
    )
    return float(np.sqrt(grid.price) * np.median(np.abs(heights[scores > 0]) / scores[scores > 0]))


def _pile_up_warning(fit: PulseFit, pairs: list[Doubt]) -> str:
    origin, width = float(fit.readings.train.origin), fit.readings.shape.width
    places = Spans()
    for pair in pairs:
        places.add(*(origin + (pair.time + way * pair.by_time) * width for way in (-1, 1)))
    return (
        f"What is reported as one pulse from {places} may be two that the events do not part. "
        "The error bars there allow for that. More events or less jitter would tell."
    )


def _warnings(fit: PulseFit, grid: TrialTimes) -> Iterator[str]:
    readings = fit.readings
    train, sampling, width = readings.train, readings.sampling, readings.shape.width

    def listed(start: Floats, stop: Floats) -> Spans:
        spans = Spans()
        for span in float(train.origin) + np.column_stack([start, stop]):
            spans.add(*span.tolist())
        return spans

    after = np.flatnonzero((train.broken | train.repeats)[1:])
    if len(after):
        lost = listed(train.time[after], train.time[after + 1])
        yield f"Events were lost from {lost}. A pulse there may be missing."
    if np.isfinite(train.ambiguous) and not train.encoder.senses_change:
        yield (
            f"The sign or the level is lost at {float(train.origin) + train.ambiguous:.9g} s, and "
            "no pulse is sought after that. Search the rest as a new record."
        )
    if fit.left_out.any():
        first, last = runs(fit.left_out)
        faults = listed(sampling.start[first] * width, sampling.stop[last] * width)
        yield (
            f"The board missed or added events from {faults}. Those samples are left out, so a "
            "pulse there may be missing. Check the comparator's hysteresis and its wire."
        )
    if fit.noise.mismatch > _NOTABLE_MISMATCH:
        yield (
            f"The pulses differ from the shape by about {100 * fit.noise.mismatch:.2g} %, which "
            "the error bars include. Check the shape and the profile."
        )
    if len(badly := fit.times[misfits(fit, grid) > 0]):
        places = listed(badly * width, (badly + readings.shape.reach) * width)
        yield (
            f"The shape does not explain the samples from {places}. The number of pulses there may "
            "be wrong, and their error bars are widened."
        )
    if (
        readings.charge
        and (share := np.median(fit.noise.band[0]) ** 0.5 / readings.charge) > _NOISY
    ):
        yield (
            f"The pulses leave {100 * share:.2g} % of each sample's threshold, which is taken for "
            "noise. The input may hold another signal, or more pulses than the events can part."
        )
    if train.assumed:
        yield ASSUMED
