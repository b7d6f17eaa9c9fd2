"""Whether other routes agree: the dense pseudo-inverse, streams, a late hour, POCS in windows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from firmware_interface.model import Events, Waveform
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.records import EXACT_TICK, KINDS, NYQUIST, drawn
from station.benchmarks.timing import timed
from station.metrics import snr_db
from station.reconstruction import Reconstructor, reconstruct

_HALF_A_DAY = 12 * 3600  # seconds
_TICKS_A_SECOND = 10**13  # as fine as half a day allows in 63 bits


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Measure each comparison on one record."""
    rows = {"dense": _against_the_dense_route, "stream": _streams, "late": _late, "pocs": _pocs}
    names = request.chosen(rows)
    figures: list[Figure] = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Accuracy: {name}")
        figures += rows[name](request.generator(name))
    return figures


def _against_the_dense_route(rng: Generator) -> Iterator[Figure]:
    """The record is long enough for the engine's fast route to take its middle."""
    for kind in KINDS:
        record = drawn(rng, 4000, kind, swing=0.5)
        decode = partial(reconstruct, record.events, record.profile)
        dense = timed(partial(decode, method="pinv"), 1)
        yield Figure(f"Rounded times, {kind}, engine SNR", record.snr_db(decode()), "dB")
        yield Figure(f"Rounded times, {kind}, dense SNR", record.snr_db(dense.result), "dB")
    yield Figure("Dense pseudo-inverse of 4,000 events", 4000 / dense.seconds, "events/s")


def _streams(rng: Generator) -> Iterator[Figure]:
    record = drawn(rng, 30_000, "asdm", swing=0.5, tick=EXACT_TICK)
    events = record.events
    ends = np.cumsum(rng.geometric(0.02, 2000))
    ends = np.append(ends[ends < len(events)], len(events))
    for name, short in ("Stream", False), ("Stream with short delay", True):
        live = Reconstructor(record.profile, short_delay=short)
        pieces, reached, lag = [], events.ticks[0] * events.tick, 0.0
        for start, stop in zip([0, *ends], ends, strict=False):
            pieces.append(live.push(events[start:stop]))
            reached = pieces[-1].time[-1] if len(pieces[-1]) else reached
            lag = max(lag, events.ticks[stop - 1] * events.tick - reached)
        whole = Waveform.concatenate([*pieces, live.flush()])
        yield Figure(f"{name}, SNR", record.snr_db(whole), "dB")
        yield Figure(f"{name}, longest lag", lag * NYQUIST, "Nyquist periods")


def _late(rng: Generator) -> Iterator[Figure]:
    record = drawn(rng, 30_000, "asdm", swing=0.5, tick=NYQUIST / _TICKS_A_SECOND)
    early = record.events
    late = replace(early, ticks=early.ticks + _HALF_A_DAY * _TICKS_A_SECOND)
    for name, events, shift in ("start", early, 0), ("twelfth hour", late, _HALF_A_DAY):
        result = reconstruct(events, record.profile)
        # Seconds as floats are too coarse by then, so the truth is taken at the samples' numbers.
        numbers = np.rint((result.time - shift) * 2 * NYQUIST)
        exact = Waveform(numbers / (2 * NYQUIST), result.value)
        yield Figure(f"At a run's {name}, SNR", record.snr_db(exact), "dB")


def _pocs(rng: Generator) -> Iterator[Figure]:
    """The windowed iterate against the exact one, which a record of this length still gets."""
    record = drawn(rng, 100_000, swing=0.5, tick=EXACT_TICK)
    events, profile = record.events, record.profile
    for iterations in 1, 10, 100:
        exact = reconstruct(events, profile, method="pocs", iterations=iterations)
        yield Figure(f"POCS iterate {iterations}, SNR", record.snr_db(exact), "dB")
        for name, short in ("windows", False), ("short windows", True):
            live = Reconstructor(profile, method="pocs", iterations=iterations, short_delay=short)
            pushed = timed(partial(_pushed, live, events), 1)
            match = snr_db(exact.value, pushed.result.value)
            yield Figure(f"POCS iterate {iterations} in {name}, match to the exact", match, "dB")
        rate = len(events) / pushed.seconds
        yield Figure(f"POCS iterate {iterations} in short windows", rate, "events/s")


def _pushed(live: Reconstructor, events: Events) -> Waveform:
    pieces = [live.push(events[at : at + 2000]) for at in range(0, len(events), 2000)]
    return Waveform.concatenate([*pieces, live.flush()])
