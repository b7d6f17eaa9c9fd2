"""The simulated bench as its user sees it: a board, its input and a signal generator."""

from __future__ import annotations

import copy
import math
from collections import deque
from dataclasses import replace

import numpy as np

from firmware_interface.model import Profile, format_si, require_positive
from firmware_interface.protocol import Identity, Reference, StimulusRange
from firmware_interface.protocol.identity import MAX_SIGNALS
from firmware_interface.simulator import adc
from firmware_interface.simulator.array import as_array, require_on_board, with_crosstalk
from firmware_interface.simulator.circuit import require_simulable
from firmware_interface.simulator.inputs import Input, sources_of
from firmware_interface.simulator.presets import BANDWIDTH, as_built
from firmware_interface.simulator.settings import FAULTS, RandomStream, SimulatorSettings
from firmware_interface.simulator.signals import InputSignal, Tones
from firmware_interface.support.errors import InputError, suggestion

MAX_FREQUENCY = 50e6  # Hz, for the input; and 1/s, for the leak
_REFERENCE_OVERSAMPLING = 10  # times the bandwidth: `Waveform.at` is then within 1e-7
_PROBED_TICK = 1e-12  # seconds; the resolution of the edges that a probe on a pin sees
_STIMULUS = StimulusRange(lowest=-1.55, highest=1.55)


class SimulatedGenerator:
    """A signal generator that, while it is on, takes the place of the bench's own input.

    It shares no clock with the board, so each sine starts at a random phase.

    Attributes:
        output: The signal that it puts out; None while it is off.
        phases: The random generator from which the phases are drawn.
        changes: How often it has been set.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual") as connection:
        ...     connection.board.bench.generator.dc(0.25)
        ...     run = connection.acquire(seconds=0.01)
        >>> round(float(run.reference.value.mean()), 6)
        0.25
    """

    def __init__(self, phases: np.random.Generator) -> None:
        self.output: InputSignal | None = None
        self.phases = phases
        self.changes = 0

    def sine(self, frequency: float, amplitude: float, offset: float = 0.0) -> None:
        """Put out a sine of up to 50 MHz, with a peak of ``amplitude`` volts around ``offset``."""
        self._put_out_tones([frequency], amplitude, offset)

    def two_tones(self, first: float, second: float, amplitude: float, offset: float = 0.0) -> None:
        """Put out two sines at these frequencies in Hz, each with a peak of ``amplitude``."""
        self._put_out_tones([first, second], amplitude, offset)

    def dc(self, level: float) -> None:
        """Put out a constant of ``level`` volts."""
        self._put_out(Tones(offset=level), level)

    def off(self) -> None:
        """Give the board the bench's input again."""
        self.output = None

    def _put_out_tones(self, frequencies: list[float], amplitude: float, offset: float) -> None:
        rows = tuple(
            (require_positive("frequency", frequency), amplitude, self.phases.uniform(0, math.tau))
            for frequency in frequencies
        )
        self._put_out(Tones(rows, offset), amplitude + offset)

    def _put_out(self, signal: InputSignal, volts: float) -> None:
        if not math.isfinite(volts):
            raise InputError(f"The generator cannot put out {volts} V. Give a finite voltage.")
        self.output = _require_slow_enough(signal)
        self.changes += 1


class SimulatedBench:
    """A board, its input and a generator. Any thread may change them while the board runs.

    A script reaches it as ``connection.board.bench``.

    Attributes:
        nominal: The values that the board announces at its next handshake.
        settings: The board's imperfections, as in the options of its address.
        generator: The signal generator, which is wired to every source of the board.
        requests: Faults that were asked for and are yet to happen, with their durations.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.05") as connection:
        ...     bench = connection.board.bench
        ...     bench.input = "sine:440:0.3"
        ...     run = connection.acquire(seconds=0.01)
        >>> round(float(run.reference.value.max()), 2), bench.true == bench.nominal
        (0.3, False)
    """

    def __init__(
        self,
        nominal: Profile,
        input: Input | None = None,
        settings: SimulatorSettings | None = None,
        *,
        name: str = "simulated board",
    ) -> None:
        self.settings = settings = settings or SimulatorSettings()
        self.nominal = nominal = as_array(nominal, settings.channels)
        require_on_board(settings.dead, nominal)
        parts_rng, phases_rng = np.random.default_rng(settings.seed).spawn(2)
        built = with_crosstalk(as_built(nominal, settings.mismatch, parts_rng), settings.crosstalk)
        self.true = replace(built, clock_ppm=built.clock_ppm + settings.clock_ppm)
        self.generator = SimulatedGenerator(phases_rng)
        self._noise_stream = [RandomStream.NOISE.value]
        self.requests: deque[tuple[str, float]] = deque()
        bandwidth = nominal.bandwidth or BANDWIDTH
        self.input = f"tones:{0.8 * bandwidth!r}:0.5" if input is None else input
        kinds = {encoder.kind for encoder in nominal.channels}
        top_frequency = nominal.bandwidth or max(source.top for source in self.sources)
        self._identity = Identity(
            timer_hz=settings.timer_hz,
            timer_bits=settings.timer_bits,
            channels=len(nominal.channels),
            kind=kinds.pop() if len(kinds) == 1 else "",
            name=name,
            serial=str(settings.seed),
            simulated=True,
            reference=self._describe_reference(top_frequency),
            stimulus=_STIMULUS,
        )

    @property
    def identity(self) -> Identity:
        """What the board says of itself."""
        return replace(self._identity, profile=self.nominal)

    @property
    def true(self) -> Profile:
        """The values that the circuit really has. Other values of the same kinds can be set."""
        return self._true

    @true.setter
    def true(self, profile: Profile) -> None:
        if _kinds_and_sources(profile) != _kinds_and_sources(self.nominal):
            raise InputError(
                "The profile's kinds or sources are not those of the simulated board. "
                "Change only its values, or open another board."
            )
        for encoder in profile.channels:
            require_simulable(encoder)
            if encoder.parameters.get("leak", 0) > MAX_FREQUENCY:
                raise InputError(
                    f"The leak is too fast to simulate. Keep to {MAX_FREQUENCY:,.0f}/s."
                )
        self._true = profile

    @property
    def input(self) -> Input:
        """A description such as ``sine:1k:0.5``, or a waveform that starts with each run."""
        return self._input

    @input.setter
    def input(self, new_input: Input) -> None:
        signals = sources_of(new_input, self.nominal.mixing_matrix.shape[1], self.settings.seed)
        self._sources = tuple(map(_require_slow_enough, signals))
        self._input = new_input

    @property
    def sources(self) -> tuple[InputSignal, ...]:
        """The signal of each source at present: the generator's if it is on, or else the input."""
        output = self.generator.output
        return self._sources if output is None else (output,) * len(self._sources)

    @property
    def noise_seed(self) -> list[int]:
        """The seed of a run's jitter and threshold noise.

        It changes with each setting of the generator, so that a calibration's steps have
        independent noise.
        """
        return [self.settings.seed, *self._noise_stream, self.generator.changes]

    def reseed(self, trial: int) -> None:
        """Draw the noise and the generator's phases anew, from the seed and a ``trial`` from 0 up.

        The circuit's parts, the input and the identity stay as they are.
        """
        self._noise_stream = [RandomStream.TRIAL_NOISE.value, trial]
        self.generator.changes = 0
        seed = [self.settings.seed, RandomStream.TRIAL_PHASES.value, trial]
        self.generator.phases = np.random.default_rng(seed)

    def probed(self) -> SimulatedBench:
        """Return a copy of the bench as an oscilloscope sees it, without the board's timer.

        It has the same circuits and sources, and its stamps are true to a picosecond.
        """
        twin = copy.copy(self)
        twin.settings = replace(self.settings, tick=_PROBED_TICK, counter="rounds")
        twin._true = replace(self.true, clock_ppm=0.0)
        twin._identity = replace(self._identity, timer_hz=twin.settings.timer_hz, reference=None)
        return twin

    def inject(self, fault: str, seconds: float | None = None) -> None:
        """Make a fault happen once, at the board's next step.

        Args:
            fault: ``flip``, ``drop`` or ``insert`` for one byte, or else ``overflow``,
                ``silence``, ``unplug`` or ``reboot``.
            seconds: How long an overflow, silence or unplug lasts; the option ``outage`` if left
                out.

        Raises:
            InputError: The fault is unknown.

        Example:
            >>> import station
            >>> with station.connect("sim://iaf?clock=virtual") as connection:
            ...     connection.board.bench.inject("overflow", 0.02)
            ...     run = connection.acquire(seconds=0.1)
            >>> run.events.gaps[0].cause
            'buffer overflow'
        """
        if fault not in FAULTS:
            raise InputError(f"The fault {fault!r} is unknown. {suggestion(fault, FAULTS)}")
        self.requests.append((fault, self.settings.outage if seconds is None else seconds))

    def _describe_reference(self, bandwidth: float) -> Reference | None:
        rate, signals = self.settings.reference, len(self._sources)
        if rate is None:
            rate = _REFERENCE_OVERSAMPLING * (bandwidth or BANDWIDTH)
        if not rate or signals > MAX_SIGNALS:
            return None
        period = max(math.floor(self.settings.timer_hz / rate), 1)
        if self.settings.adc == "rp2040":
            return adc.description(period, signals)
        return Reference(period=period, signals=signals, format="f32")


def _kinds_and_sources(profile: Profile) -> tuple[list[str], tuple[int, ...]]:
    return [encoder.kind for encoder in profile.channels], profile.mixing_matrix.shape


def _require_slow_enough(signal: InputSignal) -> InputSignal:
    if signal.top > MAX_FREQUENCY:
        raise InputError(
            f"The input reaches {format_si(signal.top, 'Hz')}, too fast to simulate. "
            f"Keep to {format_si(MAX_FREQUENCY, 'Hz')}."
        )
    return signal
