"""Encoding a signal with the simulated circuit, directly and with no link or protocol.

The simulator takes each source as an `InputSignal`, whose ``top`` is the highest frequency that it
may hold. Evenly spaced values become the bandlimited signal through them. A function states no such
frequency, so `function_input` finds one. The circuit then runs with a very fine tick, and its
events are rounded to the caller's.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import (
    Events,
    Profile,
    WaveformLike,
    as_waveform,
    require_positive,
    require_profile,
)
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.inputs import even_samples
from firmware_interface.simulator.settings import SimulatorSettings
from firmware_interface.simulator.signals import Bandlimited, InputSignal
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.convert.function_input import MAX_STEPS, Function, sources_of_function

_FINEST_TICK_EXPONENT = -15  # a femtosecond
_MAX_TICKS = 2.0**60  # that a time may count, so that it fits 64 bits
_STEPS_PER_PART = 1 << 16  # events or points between two reports of progress
_MAX_UNEVENNESS = 0.01  # of a step: how far a value's time may lie from an even grid
# A signal is continued beyond its ends if it has at least this many values in a period of the
# bandwidth's frequency.
_MIN_OVERSAMPLING = 2.5
_MARGIN = 512  # values by which a signal is continued beyond each end
_FADE_BETA = 20  # of the Kaiser window whose integral fades that margin out
_FUNCTION_RATE = 8  # times the bandwidth, at which a function is first sampled


@long_job
def encode(
    signal: WaveformLike | Function | str,
    profile: Profile,
    *,
    rate: float | None = None,
    seconds: float | None = None,
    tick: float | None = None,
    progress: Progress = quietly,
) -> Events:
    """Return the events that a board would give for a signal, by simulating its circuit.

    Args:
        signal: In volts, with a column for each of the profile's sources, or one for all. Samples
            stand for the bandlimited signal through them, and may be a `Waveform`, a pair of
            times and values, a pandas object or an array. A function takes an array of seconds.
            A text such as ``"sine:1k:0.5"`` names an input of the simulated board.
        profile: The circuit, which starts at rest at the signal's first time.
        rate: Samples a second, for values with no times of their own; the first is at zero. A
            function is sampled at least this fast, and faster if it turns out to need that.
        seconds: How long to encode. A function or a text needs it; samples end at their last.
        tick: Round the times to a timer of this period. Without it they keep a femtosecond, or
            18 digits if that is coarser.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.

    Returns:
        The events of all channels, on the signal's own time axis.

    Raises:
        InputError: ``rate`` or ``seconds`` is missing, the signal is not finite or does not fit
            the profile, the kind cannot be simulated, or there would be too many events.

    Example:
        >>> import numpy as np, station
        >>> keys = {"kind": "asdm", "threshold": 3e-5, "bias": 2, "bandwidth": 4000}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.encode(lambda t: np.sin(5000 * t), profile, seconds=0.02)
        >>> print(f"{station.reconstruct(events, profile).at(0.01):.4f} {np.sin(50):.4f}")
        -0.2624 -0.2624
    """
    encoders = require_profile(profile).channels
    idle_rate = sum(encoder.idle_rate or 0.0 for encoder in encoders)
    start = 0.0
    sources: str | list[InputSignal]
    if isinstance(signal, str):
        seconds = _require_duration(seconds)
        sources = signal
    elif callable(signal):
        seconds = _require_duration(seconds)
        rate = _first_function_rate(rate, profile.bandwidth, idle_rate)
        sources = sources_of_function(signal, rate / 2, seconds)
    else:
        start, duration, sources = _sources_of_values(signal, rate, profile.bandwidth)
        step = 0.5 / sources[0].top
        if seconds is not None and seconds > duration * (1 + 1e-9) + step:
            raise InputError(
                f"The signal lasts {duration:g} s, not {seconds:g} s. Leave seconds out."
            )
        seconds = _require_duration(duration if seconds is None else seconds)

    finest = _finest_tick(abs(start) + seconds)
    if tick is not None and require_positive("tick", tick) < finest:
        raise InputError(f"The tick is {tick:g} s, too fine for these times. Give {finest:g} s.")
    bench = SimulatedBench(profile, sources, SimulatorSettings(tick=finest, reference=0))
    events = _simulate(bench, profile, seconds, idle_rate, progress)
    return _shift_and_round(events, Fraction(start) / profile.clock_scale, tick or events.tick)


def _require_duration(seconds: float | None) -> float:
    if seconds is None:
        raise InputError("A function of time has no end. Give seconds=.")
    return require_positive("duration", seconds)


def _first_function_rate(rate: float | None, bandwidth: float | None, idle_rate: float) -> float:
    """Return the rate at which a function is first sampled: the caller's, or else the profile's."""
    if rate is None:
        rate = _FUNCTION_RATE * bandwidth if bandwidth else 2 * idle_rate
    if not rate:
        raise InputError("The profile has no bandwidth. Add one, or give rate=.")
    return require_positive("rate", rate)


def _finest_tick(max_time: float) -> float:
    """Return the smallest power of ten, in seconds, in which ``max_time`` can be counted."""
    exponent = max(math.ceil(math.log10(max_time / _MAX_TICKS)), _FINEST_TICK_EXPONENT)
    return float(f"1e{exponent}")  # which, unlike 10.0**exponent, is always the nearest float


def _simulate(
    bench: SimulatedBench, profile: Profile, seconds: float, idle_rate: float, progress: Progress
) -> Events:
    """Run the bench for ``seconds``, in parts between which progress is reported."""
    steps = seconds * max(idle_rate, 2 * max(source.top for source in bench.sources))
    part_count = math.ceil(steps / _STEPS_PER_PART) or 1
    timestamper = Timestamper(bench)
    parts: list[Events] = []
    for number in range(part_count):
        # Where the input alone drives the circuit, only the first part shows the event rate.
        expected = max(steps, part_count * len(parts[0]) if parts else 0)
        if expected > MAX_STEPS:
            raise InputError(
                f"{seconds:g} s make about {expected / 1e6:,.0f} million events or samples, over "
                f"the limit of {MAX_STEPS:,}. Check the units, or write a file with "
                "'station simulate'."
            )
        progress(number / part_count, "Encoding")
        events, *_ = timestamper.advance(Fraction(seconds) / profile.clock_scale / part_count)
        parts.append(events)
    return Events.concatenate(parts)


def _shift_and_round(events: Events, start: Fraction, tick: float) -> Events:
    """Return the events ``start`` seconds later, at whole multiples of ``tick``."""
    result = replace(events, tick=tick, simulated=True)
    # The whole ticks are added as an integer, since a float would lose digits of a late start.
    whole_ticks, fraction = divmod(start / result.exact_tick, 1)
    if tick == events.tick:
        return replace(result, ticks=events.ticks + whole_ticks + round(fraction))
    ticks = np.rint(events.times / tick + float(fraction)).astype(np.int64)
    return replace(result, ticks=ticks + whole_ticks)


def _sources_of_values(
    signal: WaveformLike, rate: float | None, bandwidth: float | None
) -> tuple[float, float, list[InputSignal]]:
    """Return the first time, the duration, and a source for each column of even values."""
    waveform = as_waveform(signal, rate)
    step, values = even_samples(waveform, _MAX_UNEVENNESS)
    is_barely_oversampled = bandwidth and bandwidth * step > 1 / _MIN_OVERSAMPLING
    margin = 0 if is_barely_oversampled else _MARGIN
    if margin:
        # A jump to zero would ring far into the record. So the signal goes on as its own mirror
        # image through each end point, and then fades out.
        values = np.pad(values, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
        fade = np.cumsum(np.kaiser(margin, _FADE_BETA))[:, None]
        values[:margin] *= fade / fade[-1]
        values[-margin:] *= fade[::-1] / fade[-1]
    start = float(waveform.time[0])
    duration = float(waveform.time[-1]) - start
    return start, duration, [Bandlimited.through(column, 1 / step, margin) for column in values.T]
