"""The rows of ``station bench reconstruction``: how each record is drawn, and what decodes it.

To add a row, enter a `BenchRow` in `ROWS`. To set it beside another decoder than the plain
baseline, such as a prototype, give that as its ``rival``.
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
from station.benchmarks.records import BANDWIDTH, EXACT_TICK, USUAL_TICK, DrawnRecord, drawn
from station.reconstruction import reconstruct

Draw = Callable[[Generator, int], DrawnRecord]
Decode = Callable[[Events, Profile], Waveform]

_CHANNELS = 64
_LEAST_DENSITY = 1.2  # that a designer leaves at the input's peaks
_CREST = 3.0  # the peak of a sum of many tones, over its RMS
_BAND = (0.95 * BANDWIDTH, BANDWIDTH)
_BAND_EVENTS = 2 * sum(_BAND) / 27  # a second, and as many values, which the prototype gives too
_LEVEL_STEP = 0.05  # volts; the usual tones then cross about five levels a Nyquist period

decode_quietly: Decode = partial(reconstruct, quiet=True)


@dataclass(frozen=True)
class BenchRow:
    """One sort of record.

    Attributes:
        draw: Makes a new record of about so many events.
        events: How many, in a short run.
        decode: The product's way to decode it.
        rival: The decoder whose rate is the unit. It gets the start of the record.
        rival_draw: Makes the rival a record of its own, where it cannot decode this one.
        draws: How many records a short run makes.
        always: Whether a short run measures it without being asked to.
    """

    draw: Draw
    events: int = 1_000_000
    decode: Decode = decode_quietly
    rival: Decode = baseline.reconstruct
    rival_draw: Draw | None = None
    draws: int = 3
    always: bool = True


def _ordinary(rng: Generator, count: int) -> DrawnRecord:
    """Draw the kind, the swing, the spectrum, the density, the tick and the jitter."""

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    swing = rng.uniform(0.2, 0.85)
    tones = records.random_tones(rng, swing, int(rng.integers(1, 17)), rng.uniform(0.3, 0.97))
    peak = min(swing, _CREST * math.sqrt(records.power_of(tones)))
    density = max(log_uniform(2, 6), _LEAST_DENSITY / (1 - peak))
    profile = records.profile_of(str(rng.choice(records.KINDS)), tones, density)
    exact = records.encoded(profile, tones, count, EXACT_TICK)
    return records.jittered(exact, rng, log_uniform(1e-6, 1e-3), log_uniform(1e-5, 1e-3))


def _exact(kind: str) -> Draw:
    return partial(drawn, kind=kind, swing=0.7, tick=EXACT_TICK)


def _bare_asdm(rng: Generator, count: int) -> DrawnRecord:
    return records.bare(drawn(rng, count, "asdm"))


def _jittered(rng: Generator, count: int) -> DrawnRecord:
    return records.jittered(drawn(rng, count, tick=EXACT_TICK), rng, 0.01, USUAL_TICK)


def _missing(share: float, draw: Draw = drawn) -> Draw:
    return lambda rng, count: records.thinned(draw(rng, count), rng, share)


def _independent_channels(rng: Generator, count: int) -> DrawnRecord:
    channels = [drawn(rng, count // _CHANNELS) for _ in range(_CHANNELS)]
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
    return partial(drawn, swing=0.5, density=density, tick=EXACT_TICK)


def _curved(rng: Generator, count: int) -> DrawnRecord:
    tones = records.random_tones(rng, swing=0.5)
    straight = records.profile_of("iaf", tones)
    encoder = replace(straight.encoder, curve2=0.1, curve3=-0.1)  # type: ignore[call-arg]
    return records.encoded(replace(straight, channels=(encoder,)), tones, count)


def _mixed(sources: int, rng: Generator, count: int) -> DrawnRecord:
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
    beats = BANDWIDTH / 100 * rng.uniform(0.8, 1)
    (signal,) = sources_of(
        f"beats:{beats}:0.8+noise:{20 * beats}:0.005", 1, int(rng.integers(1 << 32))
    )
    circuit = IntegrateAndFire(threshold=1 / (55 * beats), bias=1)
    return records.encoded(Profile((circuit,)), signal, count)


def _on_a_carrier(rng: Generator, count: int) -> DrawnRecord:
    """Draw tones in a band a twentieth as wide as it is high, at 1.44 times its Nyquist rate."""
    (signal,) = sources_of(f"band:{_BAND[0]}:{_BAND[1]}:0.8:16", 1, int(rng.integers(1 << 32)))
    circuit = IntegrateAndFire(threshold=1 / _BAND_EVENTS, bias=1)
    return records.encoded(Profile((circuit,)), signal, count, 10 * USUAL_TICK)


def _with_sigma(events: Events, profile: Profile) -> Waveform:
    result = decode_quietly(events, profile)
    assert result.sigma is not None  # asking for it works it out
    return result


ROWS = {
    "ordinary": BenchRow(_ordinary, draws=9),
    "iaf": BenchRow(drawn),
    "bare-asdm": BenchRow(_bare_asdm),
    "jitter": BenchRow(_jittered),
    "missed-0.1%": BenchRow(_missing(0.001), 300_000),
    "missed-1%": BenchRow(_missing(0.01), 100_000),
    "64-channels": BenchRow(_independent_channels, _CHANNELS * 8000, rival_draw=drawn),
    "sigma": BenchRow(drawn, 200_000, decode=_with_sigma),
    "auto-bandwidth": BenchRow(drawn, 200_000, partial(reconstruct, bandwidth="auto", quiet=True)),
    "exact-iaf": BenchRow(_exact("iaf")),
    "exact-leaky": BenchRow(_exact("leaky")),
    "exact-asdm": BenchRow(_exact("asdm")),
    "levels": BenchRow(_level_crossings, 100_000, rival_draw=drawn),
    "bare-asdm-missed": BenchRow(_missing(0.001, _bare_asdm), 50_000),
    "pulses": BenchRow(pulses.draw, 6000, pulses.decode, pulses.prototype),
    "smooth": BenchRow(
        _heartbeats, 20_000, partial(reconstruct, model="smooth", quiet=True), prototypes.smooth
    ),
    "band-pass": BenchRow(
        _on_a_carrier,
        20_000,
        partial(reconstruct, band=_BAND, rate=_BAND_EVENTS, quiet=True),
        partial(prototypes.band_pass, band=_BAND),
    ),
    "slow-sine": BenchRow(_slow_sine, 500_000, always=False),
    "density-1.3": BenchRow(_sparse(1.3), 500_000, always=False),
    "density-1.15": BenchRow(_sparse(1.15), 500_000, always=False),
    "curved": BenchRow(_curved, 300_000, always=False),
    "2-sources-in-4": BenchRow(partial(_mixed, 2), 200_000, rival_draw=drawn, always=False),
    "8-sources-in-16": BenchRow(partial(_mixed, 8), 100_000, rival_draw=drawn, always=False),
}
