"""One run of the simulated board: circuits in true time, stamped by a timer that may be off."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from firmware_interface.model import Encoder, Events, Floats, Profile
from firmware_interface.simulator import adc, cells, kernels
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.bent import HARMONICS
from firmware_interface.simulator.circuit import Circuit, is_bent
from firmware_interface.simulator.signals import InputSignal
from firmware_interface.support.errors import InputError

_JITTER_REACH = 6  # standard deviations, where the jitter is clipped
_PAST_NODES = 24  # enough for a pole down to a third of the input's highest frequency
_LAST_TICK = 2**61
_CHARGING_NODES = 4  # in a cell, at which a coupling capacitor's current is summed
_MAX_CELLS = 1 << 14  # solved at a time, so that they stay in the processor's cache


class Timestamper:
    """The bench from time zero on. The same settings and steps always give the same events.

    Attributes:
        now: The tick before which all events have been given out.
    """

    def __init__(self, bench: SimulatedBench, start: Fraction = Fraction(0)) -> None:
        """``start`` is the time of the bench's input at tick zero."""
        settings = bench.settings
        self.now = 0
        self._bench = bench
        self._identity = bench.identity
        self._timer_hz = Fraction(settings.timer_hz)
        self._rng = np.random.default_rng([*bench.noise_seed, *[start.numerator] * bool(start)])
        self._circuits = [
            Circuit(encoder, settings.threshold_noise, rng)
            for encoder, rng in zip(
                bench.true.channels, self._rng.spawn(len(bench.true.channels)), strict=True
            )
        ]
        self._true_time, self._ticks = start, Fraction(0)
        self._held = Events.from_ticks([], settings.tick)
        self._latest = [0] * len(self._circuits)
        self._charges = [0.0] * len(self._circuits)  # of each coupling capacitor, in volts

    def advance(self, seconds: Fraction) -> tuple[Events, int, Floats]:
        """Go on for ``seconds`` of the board's clock.

        Returns the events, the tick of the first new reference sample, and those samples.
        """
        profile, sources = self._bench.true, self._bench.sources
        ticks, duration = seconds * self._timer_hz, seconds * profile.clock_scale
        if self._ticks + ticks >= _LAST_TICK:
            raise InputError("The simulated timer has run out of ticks. Use a longer tick.")
        first, reference = self._sample(sources, ticks, profile)
        leak = max(encoder.parameters.get("leak", 0.0) for encoder in profile.channels)
        rate = max(cells.OVERSAMPLING * max(s.top for s in sources), leak / kernels.MAX_LEAK)
        rate = max(rate, *(2 * np.pi * encoder.input_corner for encoder in profile.channels))
        if any(map(is_bent, profile.channels)):
            loop = max(1 / each.parameters.get("tau", math.inf) for each in profile.channels)
            rate = max(HARMONICS * rate, loop)
        count = max(math.ceil(rate * duration), 1)
        parts = math.ceil(count / _MAX_CELLS)
        pieces = [self._held]
        for _ in range(parts):
            pieces += self._solve(profile, sources, duration / parts, math.ceil(count / parts))
            self._true_time += duration / parts
            self._ticks += ticks / parts
        return self._release(Events.concatenate(pieces)), first, reference

    def _solve(
        self, profile: Profile, sources: tuple[InputSignal, ...], duration: Fraction, count: int
    ) -> list[Events]:
        step = float(duration / count)
        origin = self._true_time - duration * cells.BEFORE / count

        @cache
        def inputs_before(seconds: float) -> list[Floats]:
            start, size = origin - Fraction(seconds), count + cells.TAPS - 1
            found = [source.evenly(start, step, size) for source in sources]
            return found if profile.mixing is None else list(profile.mixing_matrix @ found)

        def low_passed(number: int, encoder: Encoder, sooner: float = 0.0) -> Floats:
            """A pole is the mean of the past, weighted by a falling exponential."""
            late, tau = encoder.parameters.get("latency", 0.0) + sooner, encoder.input_lag
            if not tau:
                return inputs_before(late)[number]
            ages = zip(*np.polynomial.laguerre.laggauss(_PAST_NODES), strict=True)
            return np.asarray(sum(w * inputs_before(late + tau * age)[number] for age, w in ages))

        def filtered(number: int, encoder: Encoder) -> Floats:
            """A coupling capacitor takes away the volts to which it has been charged."""
            x, rate = low_passed(number, encoder), 2 * np.pi * encoder.input_corner * step
            if not rate:
                return x
            from scipy.signal import lfilter

            places, weights = np.polynomial.legendre.leggauss(_CHARGING_NODES)
            ages = (places + 1) / 2
            pasts = np.array([low_passed(number, encoder, age * step) for age in ages])
            gained = rate * weights / 2 * np.exp(-rate * ages) @ (pasts - encoder.input_centre)
            charge = lfilter([1.0], [1.0, -math.exp(-rate)], gained)
            decay = np.exp(-rate * (np.arange(len(x)) - cells.BEFORE))
            charge += (self._charges[number] - charge[cells.BEFORE]) * decay
            self._charges[number] = charge[cells.BEFORE + count]
            return np.asarray(x - charge)

        inputs = [filtered(*channel) for channel in enumerate(profile.channels)]
        ticks_a_second = float(self._timer_hz / profile.clock_scale)
        whole, part = divmod(self._ticks, 1)
        pieces = []
        for number, (encoder, x) in enumerate(zip(profile.channels, inputs, strict=True)):
            if number in self._bench.settings.dead:
                continue
            times, signs = self._circuits[number].advance(encoder, x, step, float(self._true_time))
            if jitter := self._bench.settings.jitter:
                draws = self._rng.standard_normal(len(times))
                times += jitter * np.clip(draws, -_JITTER_REACH, _JITTER_REACH)
            counted = np.floor if self._bench.settings.counter == "truncates" else np.rint
            ticks = counted(times * ticks_a_second + float(part)).astype(np.int64) + whole
            # However large the jitter, one pin's edges keep their order.
            ticks = np.maximum.accumulate(np.maximum(ticks, self._latest[number]))
            self._latest[number] = int(ticks.max(initial=self._latest[number]))
            channel = np.full(len(ticks), number, np.uint8) if len(inputs) > 1 else None
            pieces.append(Events(ticks, self._identity.tick, signs, channel))
        return pieces

    def _release(self, events: Events) -> Events:
        """The events in time order, but for those that the next ones' jitter could overtake."""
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

    def _sample(
        self, sources: tuple[InputSignal, ...], ticks: Fraction, profile: Profile
    ) -> tuple[int, Floats]:
        if (form := self._identity.reference) is None:
            return 0, np.zeros((0, 1))
        first = math.ceil(self._ticks / form.period)
        count = math.ceil((self._ticks + ticks) / form.period) - first
        tick = profile.clock_scale / self._timer_hz
        origin = self._true_time + (first * form.period - self._ticks) * tick
        columns = [source.evenly(origin, float(form.period * tick), count) for source in sources]
        volts = np.column_stack(columns)
        if self._bench.settings.adc == "rp2040":
            volts = adc.converted(volts, self._rng)
        return first * form.period, volts
