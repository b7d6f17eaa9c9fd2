"""The accuracy of the dense pseudo-inverse, of streams, of late times and of POCS in windows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from firmware_interface.model import Events, Waveform
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.records import EXACT_TICK, KINDS, NYQUIST_RATE, draw_record
from station.benchmarks.timing import timed
from station.metrics import snr_db
from station.reconstruction import Reconstructor, reconstruct

_HALF_A_DAY = 12 * 3600  # seconds
_TICKS_A_SECOND = 10**13  # so fine that rounding hardly counts, yet half a day fits in 63 bits
_DENSE_EVENTS = 4000  # enough for the engine's fast route to take the record's middle
_BLOCK_EVENTS = 2000  # that are pushed at a time for POCS


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Measure each comparison on one record."""
    rows = {
        "dense": _against_the_dense_route,
        "stream": _streams,
        "late": _late_times,
        "pocs": _windowed_pocs,
    }
    names = request.chosen(rows)
    figures: list[Figure] = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Accuracy: {name}")
        figures += rows[name](request.generator(name))
    return figures


def _against_the_dense_route(rng: Generator) -> Iterator[Figure]:
    """Yield the SNR of the engine and of the dense pseudo-inverse, for each kind of circuit."""
    for kind in KINDS:
        record = draw_record(rng, _DENSE_EVENTS, kind, swing=0.5)
        decode = partial(reconstruct, record.events, record.profile)
        dense = timed(partial(decode, method="pinv"), 1)
        yield Figure(f"Rounded times, {kind}, engine SNR", record.snr_db(decode()), "dB")
        yield Figure(f"Rounded times, {kind}, dense SNR", record.snr_db(dense.result), "dB")
    name = f"Dense pseudo-inverse of {_DENSE_EVENTS:,} events"
    yield Figure(name, _DENSE_EVENTS / dense.seconds, "events/s")


def _streams(rng: Generator) -> Iterator[Figure]:
    """Yield a stream's SNR, and how far its output falls behind the events."""
    record = draw_record(rng, 30_000, "asdm", swing=0.5, tick=EXACT_TICK)
    events = record.events
    ends = np.cumsum(rng.geometric(0.02, 2000))  # of blocks with 50 events on average
    ends = np.append(ends[ends < len(events)], len(events))
    for name, short in ("Stream", False), ("Stream with short delay", True):
        live = Reconstructor(record.profile, short_delay=short)
        pieces = []
        reached = events.ticks[0] * events.tick  # the time up to which there is output
        lag = 0.0
        for start, stop in zip([0, *ends], ends, strict=False):
            piece = live.push(events[start:stop])
            pieces.append(piece)
            if len(piece):
                reached = piece.time[-1]
            lag = max(lag, events.ticks[stop - 1] * events.tick - reached)
        whole = Waveform.concatenate([*pieces, live.flush()])
        yield Figure(f"{name}, SNR", record.snr_db(whole), "dB")
        yield Figure(f"{name}, longest lag", lag * NYQUIST_RATE, "Nyquist periods")


def _late_times(rng: Generator) -> Iterator[Figure]:
    """Yield the SNR of the same events at the start of a run and twelve hours into it."""
    record = draw_record(rng, 30_000, "asdm", swing=0.5, tick=NYQUIST_RATE / _TICKS_A_SECOND)
    early = record.events
    late = replace(early, ticks=early.ticks + _HALF_A_DAY * _TICKS_A_SECOND)
    for name, events, shift in ("start", early, 0), ("twelfth hour", late, _HALF_A_DAY):
        result = reconstruct(events, record.profile)
        # Seconds as floats are too coarse by then, so each time is rebuilt from its value's number.
        numbers = np.rint((result.time - shift) * 2 * NYQUIST_RATE)
        exact = Waveform(numbers / (2 * NYQUIST_RATE), result.value)
        yield Figure(f"At a run's {name}, SNR", record.snr_db(exact), "dB")


def _windowed_pocs(rng: Generator) -> Iterator[Figure]:
    """Yield how well a stream's POCS iterate, made in windows, matches the whole record's.

    A record of this length is still short enough to be iterated exactly, in one piece.
    """
    record = draw_record(rng, 100_000, swing=0.5, tick=EXACT_TICK)
    events, profile = record.events, record.profile
    for iterations in 1, 10, 100:
        exact = reconstruct(events, profile, method="pocs", iterations=iterations)
        yield Figure(f"POCS iterate {iterations}, SNR", record.snr_db(exact), "dB")
        for name, short in ("windows", False), ("short windows", True):
            live = Reconstructor(profile, method="pocs", iterations=iterations, short_delay=short)
            pushed = timed(partial(_push_in_blocks, live, events), 1)
            match = snr_db(exact.value, pushed.result.value)
            yield Figure(f"POCS iterate {iterations} in {name}, match to the exact", match, "dB")
        rate = len(events) / pushed.seconds
        yield Figure(f"POCS iterate {iterations} in short windows", rate, "events/s")


def _push_in_blocks(live: Reconstructor, events: Events) -> Waveform:
    starts = range(0, len(events), _BLOCK_EVENTS)
    pieces = [live.push(events[start : start + _BLOCK_EVENTS]) for start in starts]
    return Waveform.concatenate([*pieces, live.flush()])
