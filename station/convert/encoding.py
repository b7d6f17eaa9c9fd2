"""A signal straight through the simulated circuit, with no address, port or protocol."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import (
    Events,
    Floats,
    Profile,
    WaveformLike,
    as_waveform,
    require_positive,
    require_profile,
)
from firmware_interface.simulator import cells
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.inputs import even_samples
from firmware_interface.simulator.settings import SimulatorSettings
from firmware_interface.simulator.signals import Bandlimited, InputSignal
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

Function = Callable[[Floats], ArrayLike]

MAX_STEPS = 200_000_000  # events, or samples of the input

_FINEST, _TICKS = -15, 2.0**60  # the finest tick's power of ten, and how many a time may count
_STEPS = 1 << 16  # between two reports of progress
_EVEN = 0.01  # of a step: how far a sample's time may lie from its place
_OVERSAMPLED = 2.5  # samples a period of the bandwidth
_MARGIN = 512  # samples by which a signal is continued beyond each end
_FUNCTION_RATE = 8  # times the bandwidth, at which a function is first tried
_FOLLOWED = 1e-6  # of a function's swing, by which its simulated curve may miss it
_JUMP = 1e-3  # of the swing: a miss that stays this large as the rate rises is a jump
_LOST = 1e-5  # of the swing: the mean miss that jumps may cost
_QUICK_STEPS = 1 << 22  # samples of a function beyond which a jump is refined no further
_GOLDEN = (5**0.5 - 1) / 2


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
    """The events that a board would give for a signal, by its simulated circuit.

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
        progress: Told how far the work is. It may raise `Cancelled`.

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
    idle = sum(encoder.idle_rate or 0.0 for encoder in encoders)
    start, given = 0.0, list[InputSignal]()
    if not (callable(signal) or isinstance(signal, str)):
        start, span, given = _of_samples(signal, rate, profile.bandwidth)
        if seconds is not None and seconds > span * (1 + 1e-9) + 0.5 / given[0].top:
            raise InputError(f"The signal lasts {span:g} s, not {seconds:g} s. Leave seconds out.")
        seconds = span if seconds is None else seconds
    elif seconds is None:
        raise InputError("A function of time has no end. Give seconds=.")
    seconds = require_positive("duration", seconds)
    if callable(signal):
        if rate is None:
            rate = _FUNCTION_RATE * profile.bandwidth if profile.bandwidth else 2 * idle
        if not rate:
            raise InputError("The profile has no bandwidth. Add one, or give rate=.")
        given = _of_function(signal, require_positive("rate", rate) / 2, seconds)

    fine = float(f"1e{max(math.ceil(math.log10((abs(start) + seconds) / _TICKS)), _FINEST)}")
    if tick is not None and require_positive("tick", tick) < fine:
        raise InputError(f"The tick is {tick:g} s, too fine for these times. Give {fine:g} s.")
    settings = SimulatorSettings(tick=fine, reference=0)
    bench = SimulatedBench(profile, signal if isinstance(signal, str) else given, settings)
    steps = seconds * max(idle, 2 * max(source.top for source in bench.sources))
    board, parts, blocks = Timestamper(bench), math.ceil(steps / _STEPS) or 1, list[Events]()
    for part in range(parts):
        # Where the input alone drives the circuit, only the events so far tell their number.
        expected = max(steps, parts * len(blocks[0]) if blocks else 0)
        if expected > MAX_STEPS:
            raise InputError(
                f"{seconds:g} s make about {expected:.1e} events or samples, over the limit of "
                f"{MAX_STEPS:,}. Check the units, or write a file with 'station simulate'."
            )
        progress(part / parts, "Encoding")
        blocks.append(board.advance(Fraction(seconds) / profile.clock_scale / parts)[0])
    events = Events.concatenate(blocks)
    return _stamped(events, Fraction(start) / profile.clock_scale, tick or events.tick)


def _stamped(events: Events, start: Fraction, tick: float) -> Events:
    """From ``start`` on, at whole multiples of ``tick``."""
    wanted = replace(events, tick=tick, simulated=True)
    whole, part = divmod(start / wanted.exact_tick, 1)
    if tick == events.tick:
        return replace(wanted, ticks=events.ticks + whole + round(part))
    ticks = np.rint(events.times / tick + float(part)).astype(np.int64)
    return replace(wanted, ticks=ticks + whole)


def _of_samples(
    signal: WaveformLike, rate: float | None, bandwidth: float | None
) -> tuple[float, float, list[InputSignal]]:
    """The first time, the span and the sources."""
    waveform = as_waveform(signal, rate)
    step, values = even_samples(waveform, _EVEN)
    margin = 0 if bandwidth and bandwidth * step > 1 / _OVERSAMPLED else _MARGIN
    if margin:
        # A jump to zero would ring far into the record. Its mirror image through the end does not.
        values = np.pad(values, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
        fade = np.cumsum(np.kaiser(margin, 20))[:, None]
        values[:margin] *= fade / fade[-1]
        values[-margin:] *= fade[::-1] / fade[-1]
    start, stop = float(waveform.time[0]), float(waveform.time[-1])
    return start, stop - start, [Bandlimited.through(each, 1 / step, margin) for each in values.T]


def _of_function(function: Function, top: float, seconds: float) -> list[InputSignal]:
    """The sources. The simulator looks a little beyond the ends, if the function lets it."""

    def one_by_one(times: Any) -> ArrayLike:
        return np.array([function(time) for time in times.tolist()])

    def held(inner: Function) -> Function:
        return lambda times: inner(np.clip(times, 0, seconds))

    # Seven times, so that their count is unlikely to be that of the sources too.
    trial = np.append(np.linspace(0, seconds, 5), [-2 / top, seconds + 2 / top])
    *tolerant, last = function, held(function), one_by_one, held(one_by_one)
    for form in tolerant:
        try:
            with np.errstate(all="ignore"):
                count = _columns(form, trial).shape[1]
            break
        except (TypeError, ValueError):
            continue
    else:
        form, count = last, _columns(last, trial).shape[1]
    top = _resolving(form, top, seconds)
    return [_Column(form, number, top) for number in range(count)]


def _resolving(function: Function, top: float, seconds: float) -> float:
    """Return the highest frequency that the simulator must expect to follow a function.

    It is doubled from ``top`` for as long as the simulator's curve through its samples misses the
    function between them. A jump is missed at any rate, but the area that is lost there shrinks.

    Raises:
        InputError: The function is too fast, or too rough, to be followed.
    """
    lost = math.inf
    while (count := math.ceil(seconds * top * cells.OVERSAMPLING)) <= MAX_STEPS:
        before, (worst, lost) = lost, _miss(function, seconds / count, count)
        is_a_jump = lost < 0.75 * before < math.inf and worst > _JUMP
        if worst < _FOLLOWED or (is_a_jump and (lost < _LOST or count > _QUICK_STEPS)):
            return top
        if count > _QUICK_STEPS and lost > 0.75 * before:
            raise InputError(
                f"The function still varies between samples {seconds / count:.2g} s apart, as "
                "noise does. Give its samples, or a higher rate=."
            )
        top *= 2
    return top


def _miss(function: Function, step: float, count: int) -> tuple[float, float]:
    """Return the largest and the mean miss of a curve through samples, as shares of the swing."""
    worst = total = swing = 0.0
    for first in range(0, count, _STEPS):
        numbers = np.arange(first, min(first + _STEPS, count))
        between = numbers + numbers * _GOLDEN % 1  # at every phase, so that no alias can hide
        grid = np.arange(first - cells.BEFORE, numbers[-1] + cells.TAPS - cells.BEFORE + 1)
        samples, true = _columns(function, grid * step), _columns(function, between * step)
        # Beyond its ends the function may be held, which is no part of it.
        inside = (between > cells.TAPS) & (between < count - cells.TAPS)
        for sampled, exact in zip(samples.T, true.T, strict=True):
            misses = np.abs(cells.interpolate(sampled.copy(), between - first) - exact) * inside
            worst, total = max(worst, misses.max()), total + misses.sum()
            swing = max(swing, np.abs(exact).max())
    return worst / (swing or 1), total / count / (swing or 1)


def _columns(function: Function, times: Floats) -> Floats:
    values = np.asarray(function(times.copy()))
    values = np.full(len(times), values) if values.ndim == 0 else values
    values = values.T if len(values) != len(times) else values
    if values.ndim > 2 or len(values) != len(times) or values.dtype.kind not in "biuf":
        raise InputError(
            f"The function gave {values.dtype} of shape {values.shape} for {len(times)} times. "
            "Return a real number for each, or a column for each source."
        )
    columns = values.reshape(len(times), -1).astype(np.float64)
    if not (finite := np.isfinite(columns).all(axis=1)).all():
        raise InputError(f"The function is not finite at {times[~finite][0]:g} s. Mend it there.")
    return columns


class _Column(InputSignal):
    def __init__(self, function: Function, number: int, top: float) -> None:
        self._function, self._number, self.top = function, number, top

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        values = _columns(self._function, times + float(origin))
        return np.ascontiguousarray(values[:, self._number])
