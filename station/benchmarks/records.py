"""The benchmarks' input: random tones, and the events of simulated circuits that encode them.

Every circuit has a bias of 1 V, so that volts are also shares of the bias. Ticks and jitter are in
Nyquist periods, and density is events a Nyquist period. The *usual record* is what `draw_record`
gives by default.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Encoder, Events, Profile, Waveform
from firmware_interface.model.encoders import Asdm, IntegrateAndFire
from firmware_interface.simulator import cells
from firmware_interface.simulator.circuit import Circuit
from firmware_interface.simulator.signals import InputSignal, Tones
from station.metrics import snr_db

BANDWIDTH = 4000.0  # Hz
NYQUIST_RATE = 2 * BANDWIDTH  # Hz
KINDS = ("iaf", "leaky", "asdm")
USUAL_TICK = 1e-4
EXACT_TICK = 2.0**-50 * NYQUIST_RATE  # about a femtosecond, so that rounding plays no part

_LEAK = 0.5 * NYQUIST_RATE  # 1/s, of the leaky kind
_CELLS_A_BLOCK = 1 << 15  # time steps that the simulator takes at once
_END_PERIODS = 20  # Nyquist periods at each end of a result that an SNR leaves out
# An SNR checks at most this many values, since the true input costs more than the decoding.
_MAX_CHECKED_VALUES = 200_000


@dataclass(frozen=True)
class DrawnRecord:
    """Events, the profile that decodes them, and the true input of the first source."""

    events: Events
    profile: Profile
    truth: InputSignal

    def head(self, count: int) -> "DrawnRecord":
        """Return the record of the first ``count`` events."""
        return replace(self, events=self.events[:count])

    def snr_db(self, result: Waveform) -> float:
        """Return the SNR of the first source's valid values, away from the ends."""
        margin = _END_PERIODS / NYQUIST_RATE
        inner = result.between(result.time[0] + margin, result.time[-1] - margin)
        valid = np.flatnonzero(inner.valid_by_signal.reshape(inner.columns.shape)[:, 0])
        if not len(valid):
            return math.nan
        checked = valid[:: len(valid) // _MAX_CHECKED_VALUES + 1]
        return snr_db(self.truth.at(inner.time[checked]), inner.columns[checked, 0])


def random_tones(
    rng: np.random.Generator, swing: float = 0.85, count: int = 9, top: float = 0.97
) -> Tones:
    """Draw tones whose amplitudes add up to ``swing``, below the share ``top`` of the band."""
    frequencies = rng.uniform(0.02, 1, count) * top * BANDWIDTH
    amplitudes = rng.uniform(0.3, 1, count)
    amplitudes *= swing / amplitudes.sum()
    phases = rng.uniform(0, 2 * np.pi, count)
    return Tones(tuple(zip(frequencies, amplitudes, phases, strict=True)))


def power_of(tones: Tones) -> float:
    """Return the mean square, in volts squared."""
    return sum(amplitude**2 / 2 for _, amplitude, _ in tones.rows)


def profile_of(kind: str, tones: Tones, density: float = 3.0) -> Profile:
    """Return the profile of a circuit of one of `KINDS` that has this density for these tones."""
    interval = 1 / (density * NYQUIST_RATE)
    encoders: dict[str, Encoder] = {
        "iaf": IntegrateAndFire(threshold=interval, bias=1),
        "leaky": IntegrateAndFire(
            threshold=-math.expm1(-_LEAK * interval) / _LEAK, bias=1, leak=_LEAK
        ),
        "asdm": Asdm(threshold=interval * (1 - power_of(tones)) / 2, bias=1),
    }
    return Profile((encoders[kind],), BANDWIDTH)


def blocks(
    profile: Profile, signal: InputSignal, count: int, tick: float = USUAL_TICK
) -> Iterator[Events]:
    """Simulate a board with one channel, and yield its first ``count`` events block by block."""
    circuit = Circuit(profile.encoder, 0.0, np.random.default_rng(0))
    # A block's start is an exact fraction of seconds, so that a long record loses no precision.
    step = 1 / Fraction(cells.OVERSAMPLING * BANDWIDTH)
    origin = Fraction(0)
    tick_seconds = tick / NYQUIST_RATE
    while count > 0:
        values = signal.evenly(
            origin - cells.BEFORE * step, float(step), _CELLS_A_BLOCK + cells.TAPS - 1
        )
        times, signs = circuit.advance(profile.encoder, values, float(step))
        whole_ticks, tick_fraction = divmod(origin / Fraction(tick_seconds), 1)
        ticks = whole_ticks + np.rint(times / tick_seconds + float(tick_fraction)).astype(np.int64)
        yield Events(ticks, tick_seconds, signs)[:count]
        count -= len(times)
        origin += _CELLS_A_BLOCK * step


def encoded(
    profile: Profile, signal: InputSignal, count: int, tick: float = USUAL_TICK
) -> DrawnRecord:
    """Encode a signal on a board with one channel, and return the record of ``count`` events."""
    return DrawnRecord(Events.concatenate(blocks(profile, signal, count, tick)), profile, signal)


def draw_record(
    rng: np.random.Generator,
    count: int,
    kind: str = "iaf",
    *,
    swing: float = 0.85,
    density: float = 3.0,
    tick: float = USUAL_TICK,
) -> DrawnRecord:
    """Draw nine tones and encode them. The defaults make the benchmarks' usual record."""
    tones = random_tones(rng, swing)
    return encoded(profile_of(kind, tones, density), tones, count, tick)


def jittered(
    record: DrawnRecord, rng: np.random.Generator, jitter: float, tick: float
) -> DrawnRecord:
    """Add Gaussian jitter to exact times, and then round them to a tick."""
    periods = record.events.times * NYQUIST_RATE + rng.normal(0, jitter, len(record.events))
    ticks = np.sort(np.rint(periods / tick).astype(np.int64))
    return replace(record, events=Events(ticks, tick / NYQUIST_RATE, record.events.polarity))


def thinned(record: DrawnRecord, rng: np.random.Generator, share: float) -> DrawnRecord:
    """Drop a random share of the events, and leave no mark of it."""
    events = record.events
    kept = rng.random(len(events)) >= share
    polarity = None if events.polarity is None else events.polarity[kept]
    return replace(record, events=Events(events.ticks[kept], events.tick, polarity))


def bare(record: DrawnRecord) -> DrawnRecord:
    """Return the record with only its times, and no polarities."""
    return replace(record, events=Events(record.events.ticks, record.events.tick))


def side_by_side(channels: Sequence[DrawnRecord], truth: InputSignal) -> DrawnRecord:
    """Join integrate-and-fire records as the channels of one board, up to the earliest end."""
    end = min(channel.events.ticks[-1] for channel in channels)
    ticks = [channel.events.ticks[channel.events.ticks <= end] for channel in channels]
    numbers = np.repeat(np.arange(len(ticks)), list(map(len, ticks)))
    events = Events.from_ticks(np.concatenate(ticks), channels[0].events.tick, None, numbers)
    encoders = tuple(channel.profile.encoder for channel in channels)
    return DrawnRecord(events, Profile(encoders, BANDWIDTH), truth)
