"""The rows of ``station bench reconstruction``: how each record is drawn, and what decodes it.

To add a row, enter a `BenchRow` in `ROWS`. To compare it with a decoder other than the plain
baseline, such as a prototype, give that decoder as its ``rival``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.model.encoders import IntegrateAndFire, Levels
from firmware_interface.simulator.inputs import sources_of
from firmware_interface.simulator.signals import Tones
from station.benchmarks import baseline, prototypes, pulses, records
from station.benchmarks.records import BANDWIDTH, EXACT_TICK, USUAL_TICK, DrawnRecord, draw_record
from station.reconstruction import reconstruct

Draw = Callable[[Generator, int], DrawnRecord]
Decode = Callable[[Events, Profile], Waveform]

_CHANNELS = 64
_MIN_DENSITY = 1.2  # a designer leaves at least this density at the input's peaks
_CREST_FACTOR = 3.0  # the peak of a sum of many tones, over its RMS
_BAND = (0.95 * BANDWIDTH, BANDWIDTH)  # Hz, of the band-pass row
# Events a second in that row. It is also the rate of the output, as it is for the prototype.
_BAND_EVENT_RATE = 2 * sum(_BAND) / 27
_LEVEL_STEP = 0.05  # volts; the usual tones then cross about five levels a Nyquist period

decode_quietly: Decode = partial(reconstruct, quiet=True)


@dataclass(frozen=True)
class BenchRow:
    """One row of the benchmark: a sort of record, and the decoders that are timed on it.

    Attributes:
        draw: Makes a new record of about the given number of events.
        events: That number in a short run.
        decode: The product's way to decode the record.
        rival: The decoder that the product's rate is compared with. It gets the record's start.
        rival_draw: Makes another record for the rival, if it cannot decode this sort.
        draws: How many records a short run makes.
        in_short_run: Whether a short run measures the row without being asked to.
    """

    draw: Draw
    events: int = 1_000_000
    decode: Decode = decode_quietly
    rival: Decode = baseline.reconstruct
    rival_draw: Draw | None = None
    draws: int = 3
    in_short_run: bool = True


def _ordinary(rng: Generator, count: int) -> DrawnRecord:
    """Draw the kind, the swing, the spectrum, the density, the tick and the jitter."""

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    swing = rng.uniform(0.2, 0.85)
    tones = records.random_tones(
        rng, swing, count=int(rng.integers(1, 17)), top=rng.uniform(0.3, 0.97)
    )
    peak = min(swing, _CREST_FACTOR * math.sqrt(records.power_of(tones)))
    density = max(log_uniform(2, 6), _MIN_DENSITY / (1 - peak))
    profile = records.profile_of(str(rng.choice(records.KINDS)), tones, density)
    exact = records.encoded(profile, tones, count, EXACT_TICK)
    return records.jittered(
        exact, rng, jitter=log_uniform(1e-6, 1e-3), tick=log_uniform(1e-5, 1e-3)
    )


def _exact(kind: str) -> Draw:
    return partial(draw_record, kind=kind, swing=0.7, tick=EXACT_TICK)


def _bare_asdm(rng: Generator, count: int) -> DrawnRecord:
    return records.bare(draw_record(rng, count, "asdm"))


def _jittered(rng: Generator, count: int) -> DrawnRecord:
    return records.jittered(
        draw_record(rng, count, tick=EXACT_TICK), rng, jitter=0.01, tick=USUAL_TICK
    )


def _with_missed_events(share: float, draw: Draw = draw_record) -> Draw:
    return lambda rng, count: records.thinned(draw(rng, count), rng, share)


def _independent_channels(rng: Generator, count: int) -> DrawnRecord:
    channels = [draw_record(rng, count // _CHANNELS) for _ in range(_CHANNELS)]
    return records.side_by_side(channels, channels[0].truth)


def _level_crossings(rng: Generator, count: int) -> DrawnRecord:
    tones = records.random_tones(rng)
    profile = Profile((Levels(step=_LEVEL_STEP),), BANDWIDTH)
    record = records.encoded(profile, tones, count)
    # The profile has to state the level that was crossed first.
    first_level = _LEVEL_STEP * round(float(tones.at(record.events.times[0])) / _LEVEL_STEP)
    stated = Levels(step=_LEVEL_STEP, first_level=first_level)
    return replace(record, profile=Profile((stated,), BANDWIDTH))


def _slow_sine(rng: Generator, count: int) -> DrawnRecord:
    sine = records.random_tones(rng, swing=0.6, count=1, top=0.02)
    return records.encoded(records.profile_of("iaf", sine), sine, count)


def _sparse(density: float) -> Draw:
    return partial(draw_record, swing=0.5, density=density, tick=EXACT_TICK)


def _curved(rng: Generator, count: int) -> DrawnRecord:
    tones = records.random_tones(rng, swing=0.5)
    straight = records.profile_of("iaf", tones)
    encoder = replace(straight.encoder, curve2=0.1, curve3=-0.1)  # type: ignore[call-arg]
    return records.encoded(replace(straight, channels=(encoder,)), tones, count)


def _mixed_sources(sources: int, rng: Generator, count: int) -> DrawnRecord:
    """Draw twice as many channels as sources, each near density 1."""
    mixing = rng.normal(size=(2 * sources, sources))
    mixing /= np.abs(mixing).sum(axis=1, keepdims=True)
    inputs = [records.random_tones(rng, swing=0.5) for _ in range(sources)]
    channels = []
    for gains, density in zip(mixing, np.linspace(0.9, 1.1, len(mixing)), strict=True):
        mixture = Tones(
            tuple(
                (frequency, gain * amplitude, phase)
                for gain, tones in zip(gains, inputs, strict=True)
                for frequency, amplitude, phase in tones.rows
            )
        )
        profile = records.profile_of("iaf", mixture, density)
        channels.append(records.encoded(profile, mixture, count // len(mixing)))
    record = records.side_by_side(channels, inputs[0])
    profile = replace(record.profile, mixing=tuple(map(tuple, mixing.tolist())))
    return replace(record, profile=profile)


def _heartbeats(rng: Generator, count: int) -> DrawnRecord:
    """Draw a made-up ECG with a little noise, at about 55 events a beat."""
    beat_rate = BANDWIDTH / 100 * rng.uniform(0.8, 1)
    (signal,) = sources_of(
        f"beats:{beat_rate}:0.8+noise:{20 * beat_rate}:0.005", 1, int(rng.integers(1 << 32))
    )
    circuit = IntegrateAndFire(threshold=1 / (55 * beat_rate), bias=1)
    return records.encoded(Profile((circuit,)), signal, count)


def _on_a_carrier(rng: Generator, count: int) -> DrawnRecord:
    """Draw tones in a band a twentieth as wide as it is high, at 1.44 times its Nyquist rate."""
    (signal,) = sources_of(f"band:{_BAND[0]}:{_BAND[1]}:0.8:16", 1, int(rng.integers(1 << 32)))
    circuit = IntegrateAndFire(threshold=1 / _BAND_EVENT_RATE, bias=1)
    return records.encoded(Profile((circuit,)), signal, count, 10 * USUAL_TICK)


def _with_sigma(events: Events, profile: Profile) -> Waveform:
    result = decode_quietly(events, profile)
    assert result.sigma is not None  # sigma is computed only when it is first read
    return result


ROWS = {
    "ordinary": BenchRow(_ordinary, draws=9),
    "iaf": BenchRow(draw_record),
    "bare-asdm": BenchRow(_bare_asdm),
    "jitter": BenchRow(_jittered),
    "missed-0.1%": BenchRow(_with_missed_events(0.001), 300_000),
    "missed-1%": BenchRow(_with_missed_events(0.01), 100_000),
    "64-channels": BenchRow(_independent_channels, _CHANNELS * 8000, rival_draw=draw_record),
    "sigma": BenchRow(draw_record, 200_000, decode=_with_sigma),
    "auto-bandwidth": BenchRow(
        draw_record, 200_000, partial(reconstruct, bandwidth="auto", quiet=True)
    ),
    "exact-iaf": BenchRow(_exact("iaf")),
    "exact-leaky": BenchRow(_exact("leaky")),
    "exact-asdm": BenchRow(_exact("asdm")),
    "levels": BenchRow(_level_crossings, 100_000, rival_draw=draw_record),
    "bare-asdm-missed": BenchRow(_with_missed_events(0.001, _bare_asdm), 50_000),
    "pulses": BenchRow(pulses.draw, 6000, pulses.decode, pulses.prototype),
    "smooth": BenchRow(
        _heartbeats, 20_000, partial(reconstruct, model="smooth", quiet=True), prototypes.smooth
    ),
    "band-pass": BenchRow(
        _on_a_carrier,
        20_000,
        partial(reconstruct, band=_BAND, rate=_BAND_EVENT_RATE, quiet=True),
        partial(prototypes.band_pass, band=_BAND),
    ),
    "slow-sine": BenchRow(_slow_sine, 500_000, in_short_run=False),
    "density-1.3": BenchRow(_sparse(1.3), 500_000, in_short_run=False),
    "density-1.15": BenchRow(_sparse(1.15), 500_000, in_short_run=False),
    "curved": BenchRow(_curved, 300_000, in_short_run=False),
    "2-sources-in-4": BenchRow(
        partial(_mixed_sources, 2), 200_000, rival_draw=draw_record, in_short_run=False
    ),
    "8-sources-in-16": BenchRow(
        partial(_mixed_sources, 8), 100_000, rival_draw=draw_record, in_short_run=False
    ),
}
