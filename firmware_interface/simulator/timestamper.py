"""One run of the simulated board: circuits in true time, stamped by a timer that may be off.

Each step evaluates the sources, mixes them, and passes each channel's input through its latency,
pole and coupling capacitor. The circuits turn that into event times, which get jitter and are
rounded to ticks.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from firmware_interface.model import Encoder, Events, Floats, Ints, Profile
from firmware_interface.simulator import adc, cells, kernels
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.bent import HARMONICS
from firmware_interface.simulator.circuit import Circuit, is_bent
from firmware_interface.simulator.signals import InputSignal
from firmware_interface.support.errors import InputError

_JITTER_REACH = 6  # standard deviations, where the jitter is clipped
# The quadrature nodes of a pole's memory; enough down to a third of the input's highest frequency.
_PAST_NODES = 24
_LAST_TICK = 2**61  # so that the difference of two ticks fits an int64
_CHARGING_NODES = 4  # in a cell, at which a coupling capacitor's current is summed
_MAX_CELLS = 1 << 14  # solved at a time, so that they stay in the processor's cache

_DelayedInputs = Callable[[float], list[Floats]]  # from a delay in seconds to each channel's input


class Timestamper:
    """Runs the bench from tick zero on. The same settings and steps always give the same events.

    ``start`` is the time, in seconds, that the bench's input has reached at tick zero.

    Attributes:
        now: The tick before which all events have been returned.
    """

    def __init__(self, bench: SimulatedBench, start: Fraction = Fraction(0)) -> None:
        settings = bench.settings
        self.now = 0
        self._bench = bench
        self._identity = bench.identity
        self._timer_hz = Fraction(settings.timer_hz)
        seed = [*bench.noise_seed, start.numerator] if start else bench.noise_seed
        self._rng = np.random.default_rng(seed)
        self._circuits = [
            Circuit(encoder, settings.threshold_noise, rng)
            for encoder, rng in zip(
                bench.true.channels, self._rng.spawn(len(bench.true.channels)), strict=True
            )
        ]
        self._true_time = start  # how far the circuits have run, in true seconds
        self._ticks = Fraction(0)  # and on the board's timer
        self._held = Events.from_ticks([], settings.tick)  # see `_release`
        self._latest_ticks = [0] * len(self._circuits)  # of each channel's last event
        self._charges = [0.0] * len(self._circuits)  # of each coupling capacitor, in volts

    def advance(self, seconds: Fraction) -> tuple[Events, int, Floats]:
        """Run for ``seconds`` of the board's clock.

        Returns:
            The new events, the tick of the first new point of the reference, and the reference's
            volts, with a column for each source.
        """
        # Each is read once, since another thread may change it.
        profile, sources = self._bench.true, self._bench.sources
        ticks = seconds * self._timer_hz
        duration = seconds * profile.clock_scale
        if self._ticks + ticks >= _LAST_TICK:
            raise InputError("The simulated timer has run out of ticks. Use a longer tick.")
        first, reference = self._sample_reference(sources, ticks, profile)
        cell_count = max(math.ceil(_cell_rate(profile, sources) * duration), 1)
        parts = math.ceil(cell_count / _MAX_CELLS)
        pieces = [self._held]
        for _ in range(parts):
            pieces += self._solve(profile, sources, duration / parts, math.ceil(cell_count / parts))
            self._true_time += duration / parts
            self._ticks += ticks / parts
        return self._release(Events.concatenate(pieces)), first, reference

    def _solve(
        self,
        profile: Profile,
        sources: tuple[InputSignal, ...],
        duration: Fraction,
        cell_count: int,
    ) -> list[Events]:
        """Run the circuits for ``duration`` true seconds, and return each live channel's events."""
        step = float(duration / cell_count)
        origin = self._true_time - duration * cells.BEFORE / cell_count

        @cache
        def delayed_inputs(delay: float) -> list[Floats]:
            """Return each channel's input on the cells' grid, delayed by so many seconds."""
            start = origin - Fraction(delay)
            volts = [source.evenly(start, step, cell_count + cells.TAPS - 1) for source in sources]
            return volts if profile.mixing is None else list(profile.mixing_matrix @ volts)

        inputs = [
            self._behind_capacitor(delayed_inputs, number, encoder, step, cell_count)
            for number, encoder in enumerate(profile.channels)
        ]
        pieces = []
        for number, (encoder, x) in enumerate(zip(profile.channels, inputs, strict=True)):
            if number in self._bench.settings.dead:
                continue
            times, signs = self._circuits[number].advance(encoder, x, step, float(self._true_time))
            ticks = self._stamp(number, times, profile)
            channel = np.full(len(ticks), number, np.uint8) if len(inputs) > 1 else None
            pieces.append(Events(ticks, self._identity.tick, signs, channel))
        return pieces

    def _behind_capacitor(
        self, inputs: _DelayedInputs, number: int, encoder: Encoder, step: float, cell_count: int
    ) -> Floats:
        """Return a channel's input behind its pole, less the charge of its coupling capacitor."""
        x = _behind_pole(inputs, number, encoder)
        rate = 2 * np.pi * encoder.input_corner * step  # of the charge's decay, in one cell
        if not rate:
            return x
        from scipy.signal import lfilter

        # Gauss quadrature gives the charge that is gained in each cell, and a recursion sums it.
        nodes, weights = np.polynomial.legendre.leggauss(_CHARGING_NODES)
        ages = (nodes + 1) / 2
        earlier = np.array([_behind_pole(inputs, number, encoder, age * step) for age in ages])
        gained = rate * weights / 2 * np.exp(-rate * ages) @ (earlier - encoder.input_centre)
        charge = lfilter([1.0], [1.0, -math.exp(-rate)], gained)
        # A decaying term makes the charge at the first cell equal to where the last stretch ended.
        decay = np.exp(-rate * (np.arange(len(x)) - cells.BEFORE))
        charge += (self._charges[number] - charge[cells.BEFORE]) * decay
        self._charges[number] = charge[cells.BEFORE + cell_count]
        return np.asarray(x - charge)

    def _stamp(self, number: int, times: Floats, profile: Profile) -> Ints:
        """Return the ticks of a channel's events, given their true seconds into the stretch."""
        settings = self._bench.settings
        if settings.jitter:
            draws = self._rng.standard_normal(len(times))
            times = times + settings.jitter * np.clip(draws, -_JITTER_REACH, _JITTER_REACH)
        ticks_a_second = float(self._timer_hz / profile.clock_scale)
        # The whole ticks are added as integers, which keeps a long run exact.
        whole_ticks, fraction = divmod(self._ticks, 1)
        to_whole = np.floor if settings.counter == "truncates" else np.rint
        ticks = to_whole(times * ticks_a_second + float(fraction)).astype(np.int64) + whole_ticks
        # However large the jitter, one pin's edges keep their order.
        ticks = np.maximum.accumulate(np.maximum(ticks, self._latest_ticks[number]))
        self._latest_ticks[number] = int(ticks.max(initial=self._latest_ticks[number]))
        return np.asarray(ticks)

    def _release(self, events: Events) -> Events:
        """Return the events in time order, but hold back those that later ones could overtake.

        Jitter can move an event of the next step to before the end of this one.
        """
        if events.channel is not None and events.polarity is not None:
            order = np.argsort(events.ticks, kind="stable")
            columns = events.polarity[order], events.channel[order]
            events = Events(events.ticks[order], events.tick, *columns)
        # Twice the reach leaves room for any error of the clock.
        margin = 2 * _JITTER_REACH * Fraction(self._bench.settings.jitter) * self._timer_hz
        self.now = max(math.floor(self._ticks - margin), 0)
        ready = int(events.ticks.searchsorted(self.now))
        self._held = replace(events[ready:], past=None)
        return events[:ready]

    def _sample_reference(
        self, sources: tuple[InputSignal, ...], ticks: Fraction, profile: Profile
    ) -> tuple[int, Floats]:
        """Return the first tick and the volts of the reference within the next ``ticks``."""
        if (sampling := self._identity.reference) is None:
            return 0, np.zeros((0, 1))
        first = math.ceil(self._ticks / sampling.period)
        count = math.ceil((self._ticks + ticks) / sampling.period) - first
        tick = profile.clock_scale / self._timer_hz
        origin = self._true_time + (first * sampling.period - self._ticks) * tick
        columns = [
            source.evenly(origin, float(sampling.period * tick), count) for source in sources
        ]
        volts = np.column_stack(columns)
        if self._bench.settings.adc == "rp2040":
            volts = adc.converted(volts, self._rng)
        return first * sampling.period, volts


def _cell_rate(profile: Profile, sources: tuple[InputSignal, ...]) -> float:
    """Return the cells a second that follow both the input and every circuit's time constants."""
    encoders = profile.channels
    rate = max(
        cells.OVERSAMPLING * max(source.top for source in sources),
        *(encoder.parameters.get("leak", 0.0) / kernels.MAX_LEAK for encoder in encoders),
        *(2 * np.pi * encoder.input_corner for encoder in encoders),
    )
    if any(map(is_bent, encoders)):
        second_integrator = max(1 / encoder.parameters.get("tau", math.inf) for encoder in encoders)
        rate = max(HARMONICS * rate, second_integrator)
    return float(rate)


def _behind_pole(
    inputs: _DelayedInputs, number: int, encoder: Encoder, extra_delay: float = 0.0
) -> Floats:
    """Return a channel's input after its latency and its pole, ``extra_delay`` seconds before.

    A pole's output is the mean of its input's past, weighted by a falling exponential. Laguerre
    quadrature gives that mean with no state to carry from one stretch to the next.
    """
    delay = encoder.parameters.get("latency", 0.0) + extra_delay
    tau = encoder.input_lag
    if not tau:
        return inputs(delay)[number]
    nodes = zip(*np.polynomial.laguerre.laggauss(_PAST_NODES), strict=True)
    return np.asarray(sum(weight * inputs(delay + tau * age)[number] for age, weight in nodes))
