"""Turns an input as the user gives it, a description or a waveform, into each source's signal.

A description is a form with its numbers, such as ``sine:1k:0.5``. ``+`` adds two of them, and ``,``
separates the sources. `FORMS` lists the forms. Each has a function here, which takes a random seed
and then the numbers.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Waveform, parse_si, require_positive
from firmware_interface.simulator.signals import (
    Bandlimited,
    Chirp,
    InputSignal,
    PulseTrain,
    Sum,
    Tones,
)
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError, suggestion, warn

Input = str | Waveform | list[InputSignal]

_MAX_TONES = 100
# A made-up heartbeat: each Gaussian wave's time and width as shares of a beat, and its height.
_WAVES = (
    (0.2, 0.04, 0.12),
    (0.37, 0.012, -0.1),
    (0.4, 0.016, 1.0),
    (0.435, 0.014, -0.2),
    (0.7, 0.07, 0.25),
)
_HARMONICS = 100  # beyond which the narrowest wave is 120 dB down
_MAX_RESAMPLED = 10_000_000  # points that an uneven waveform may become, which bounds the memory
# Matches the plus between two forms. A URL may have turned it into a space, but a space may also
# stand before a unit.
_PLUS = re.compile(r"[+\s]+(?![kmg]?hz|mv|ms)(?=[a-z]{2,}\s*:)", re.IGNORECASE)


def _sine(seed: int, hz: float, peak: float = 0.5, degrees: float = 0.0) -> InputSignal:
    return Tones(((require_positive("frequency", hz), peak, math.radians(degrees)),))


def _dc(seed: int, volts: float) -> InputSignal:
    return Tones(offset=volts)


def _tones(seed: int, top: float, peak: float = 0.5, count: float = 5) -> InputSignal:
    return _band(seed, 0.05 * require_positive("frequency", top), top, peak, count)


def _band(seed: int, low: float, top: float, peak: float = 0.5, count: float = 5) -> InputSignal:
    if not 0 <= low < top:
        raise InputError(f"The band runs from {low:g} to {top:g} Hz. Give its lower edge first.")
    if not (1 <= count <= _MAX_TONES and count == int(count)):
        raise InputError(f"The number of tones is {count:g}. Give 1 to {_MAX_TONES}.")
    rng, size = np.random.default_rng(seed), int(count)
    frequency = top * np.append(rng.uniform(low / top, 1, size - 1), 1)
    amplitude = rng.uniform(0.4, 1, size)
    amplitude *= peak / amplitude.sum()
    phase = rng.uniform(0, 2 * np.pi, size)
    return Tones(tuple(zip(frequency.tolist(), amplitude.tolist(), phase.tolist(), strict=True)))


def _beats(seed: int, hz: float, peak: float = 0.5) -> InputSignal:
    """Return the Fourier series of `_WAVES`, with no constant."""
    harmonics = np.arange(1, _HARMONICS + 1)
    lines = sum(
        height
        * width
        * np.exp(-((np.pi * width * harmonics) ** 2) - 2j * np.pi * place * harmonics)
        for place, width, height in _WAVES
    )
    amplitude = 2 * math.sqrt(np.pi) * peak * np.abs(lines)
    phase = np.angle(np.asarray(lines)) + np.pi / 2  # from cosines to sines
    frequency = require_positive("rate of beats", hz) * harmonics
    return Tones(tuple(zip(frequency.tolist(), amplitude.tolist(), phase.tolist(), strict=True)))


def _noise(seed: int, top: float, rms: float = 0.1) -> InputSignal:
    return Bandlimited.noise(require_positive("frequency", top), rms, seed)


def _chirp(
    seed: int, start: float, stop: float, peak: float = 0.5, seconds: float = 1
) -> InputSignal:
    if min(start, stop) < 0:
        raise InputError("A chirp's frequency is negative. Give 0 Hz or more.")
    return Chirp(start, stop, peak, require_positive("chirp's duration", seconds))


def _pulses(seed: int, rate: float, width: float, peak: float = 0.5) -> InputSignal:
    if require_positive("rate of pulses", rate) * require_positive("pulses' width", width) > 1:
        raise InputError("The pulses are wider than their period. Lower their rate or their width.")
    return PulseTrain(rate, width, peak, seed)


@dataclass(frozen=True)
class _Form:
    """One form of input: how it is written, and the function that makes its signal."""

    usage: str
    build: Callable[..., InputSignal]

    def takes(self, count: int) -> bool:
        """Return whether the form allows ``count`` numbers. Those in brackets are optional."""
        return self.usage.partition("[")[0].count(":") <= count <= self.usage.count(":")


FORMS = {
    "sine": _Form("sine:HZ[:PEAK[:DEGREES]]", _sine),
    "tones": _Form("tones:TOP_HZ[:PEAK[:COUNT]]", _tones),
    "band": _Form("band:LOW_HZ:TOP_HZ[:PEAK[:COUNT]]", _band),
    "beats": _Form("beats:HZ[:PEAK]", _beats),
    "noise": _Form("noise:TOP_HZ[:RMS]", _noise),
    "chirp": _Form("chirp:FROM_HZ:TO_HZ[:PEAK[:SECONDS]]", _chirp),
    "pulses": _Form("pulses:PER_SECOND:WIDTH[:PEAK]", _pulses),
    "dc": _Form("dc:VOLTS", _dc),
}


def sources_of(source: Input, count: int, seed: int) -> tuple[InputSignal, ...]:
    """Return the signals of ``count`` sources.

    A single signal serves all sources. If it is a random one, it is drawn anew for each.
    """
    if isinstance(source, Waveform):
        step, values = even_samples(source)
        signals: list[InputSignal] = [Bandlimited.through(column, 1 / step) for column in values.T]
    elif isinstance(source, list):
        signals = source
    else:
        texts = source.split(",")
        if len(texts) == 1:
            texts *= count
        signals = [_parse_signal(text, (seed, number)) for number, text in enumerate(texts)]
    if len(signals) not in (1, count):
        raise InputError(
            f"The input has {len(signals)} signals, and the profile has "
            f"{counted(count, 'source')}. Give one signal, or one for each source."
        )
    return tuple(signals * (count // len(signals)))


def _parse_signal(text: str, seeds: tuple[int, int]) -> InputSignal:
    """Return the signal that one source's description stands for."""
    parts = []
    for number, term in enumerate(_PLUS.split(text.strip())):
        name, *words = (word.strip() for word in term.split(":"))
        if (name := name.lower()) not in FORMS:
            advice = suggestion(name, FORMS)
            looks_like_a_path = "." in term and ":" not in term[2:]  # a drive's colon is allowed
            if looks_like_a_path:
                advice = "A file is played by 'station simulate --input FILE'."
            raise InputError(f"The input {term!r} is unknown. {advice}")
        if not FORMS[name].takes(len(words)):
            raise InputError(f"The input {term!r} does not fit {FORMS[name].usage}. Write it so.")
        seed = int(np.random.SeedSequence([*seeds, number]).generate_state(1)[0])
        parts.append(FORMS[name].build(seed, *map(parse_si, words)))
    return Sum(tuple(parts))


def even_samples(waveform: Waveform, slack: float = 0.75) -> tuple[float, Floats]:
    """Return the waveform's time step, and its values at that step with a column for each signal.

    If any time is more than ``slack`` steps off the even grid, the waveform is resampled.
    """
    time, values = waveform.time, waveform.columns
    if len(time) < 2 or not time[-1] > time[0]:
        raise InputError("The input has fewer than two sample times. Give a longer waveform.")
    if not np.isfinite(values).all():
        bad_time = time[~np.isfinite(values).all(axis=1)][0]
        raise InputError(
            f"The input has no finite value at {bad_time:g} s. Mend or cut the waveform."
        )
    duration = float(time[-1] - time[0])
    step = duration / (len(time) - 1)
    # Times that were only rounded when they were saved stay within a step of their places.
    if np.abs(time - np.linspace(time[0], time[-1], len(time))).max() > slack * step:
        steps = np.diff(time)
        count = min(math.ceil(duration / np.median(steps[steps > 0])) + 1, _MAX_RESAMPLED)
        step, values = duration / (count - 1), _resampled(waveform, count)
        warn(f"The input's samples are uneven, so a spline put them {step:.4g} s apart.")
    return step, values


def _resampled(waveform: Waveform, count: int) -> Floats:
    times = np.linspace(waveform.time[0], waveform.time[-1], count)
    return waveform.at(times).reshape(count, -1)
