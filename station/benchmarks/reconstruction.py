"""The engine beside the plain baseline and the dense pseudo-inverse, with their SNR."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.support.progress import Progress
from station.benchmarks import baseline
from station.benchmarks.cases import costs, timed
from station.benchmarks.figure import Figure
from station.benchmarks.records import KINDS, NYQUIST, events_of, profile_of, snr_of
from station.metrics import snr_db
from station.reconstruction import Reconstructor, reconstruct

_LONG = 2_000_000
_HALF_A_DAY = 12 * 3600


def measure(full: bool, progress: Progress) -> list[Figure]:
    """Times are by the wall clock. Without ``full`` the baseline decodes only 100,000 events."""
    steps = {
        kind: partial(_against_the_baseline, kind, _LONG if full else 100_000) for kind in KINDS
    }
    others: dict[str, Callable[[], Iterator[Figure]]] = {
        "the dense pseudo-inverse": _against_the_dense_route,
        "other cases": partial(costs, _LONG if full else _LONG // 2),
        "streams": _streams,
        "ten times the events": partial(_growth, _LONG if full else _LONG // 4),
        "the twelfth hour": _late,
        "POCS": _pocs,
    }
    figures: list[Figure] = []
    for number, (name, step) in enumerate((steps | others).items()):
        progress(number / (len(steps) + len(others)), f"Reconstruction: {name}")
        figures += step()
    return figures


def _against_the_baseline(kind: str, baseline_events: int) -> Iterator[Figure]:
    profile = profile_of(kind)
    events = events_of(profile, _LONG)
    seconds, result = timed(lambda: reconstruct(events, profile), 7)
    plain, reference = timed(lambda: baseline.reconstruct(events[:baseline_events], profile), 1)
    speed, plain_speed = len(events) / seconds, baseline_events / plain
    yield Figure(f"{kind}, engine", speed, "events/s")
    yield Figure(f"{kind}, plain baseline", plain_speed, "events/s")
    yield Figure(f"{kind}, engine over baseline", speed / plain_speed, "times")
    yield Figure(f"{kind}, engine SNR", snr_of(result), "dB")
    yield Figure(f"{kind}, baseline SNR", snr_of(reference), "dB")


def _against_the_dense_route() -> Iterator[Figure]:
    """The record is long enough for the engine's fast route to take its middle."""
    for kind in KINDS:
        profile = profile_of(kind)
        events = events_of(profile, 4000, 1e-4 / NYQUIST)
        seconds, dense = timed(partial(reconstruct, events, profile, method="pinv"), 1)
        name = f"{kind}, times rounded to 1e-4 periods"
        yield Figure(f"{name}, engine SNR", snr_of(reconstruct(events, profile)), "dB")
        yield Figure(f"{name}, dense SNR", snr_of(dense), "dB")
    yield Figure("Dense pseudo-inverse of 4,000 events", len(events) / seconds, "events/s")


def _streams() -> Iterator[Figure]:
    profile = profile_of("ASDM")
    events = events_of(profile, 30_000)
    ends = np.cumsum(np.random.default_rng(0).geometric(0.02, 2000))
    ends = np.append(ends[ends < len(events)], len(events))
    for name, short in ("Stream", False), ("Stream with short delay", True):
        live = Reconstructor(profile, short_delay=short)
        pieces, reached, lag = [], events.ticks[0] * events.tick, 0.0
        for start, stop in zip([0, *ends], ends, strict=False):
            pieces.append(live.push(events[start:stop]))
            reached = pieces[-1].time[-1] if len(pieces[-1]) else reached
            lag = max(lag, events.ticks[stop - 1] * events.tick - reached)
        yield Figure(f"{name}, SNR", snr_of(Waveform.concatenate([*pieces, live.flush()])), "dB")
        yield Figure(f"{name}, longest lag", lag * NYQUIST, "Nyquist periods")


def _growth(count: int) -> Iterator[Figure]:
    profile = profile_of("IAF")
    events = events_of(profile, 10 * count)
    short, _ = timed(lambda: reconstruct(events[:count], profile), 7)
    long, _ = timed(lambda: reconstruct(events, profile), 5)
    yield Figure(f"Time for {10 * count:,} events over {count:,}", long / short, "times")


def _late() -> Iterator[Figure]:
    profile = profile_of("ASDM")
    early = events_of(profile, 30_000, 1e-13)
    late = replace(early, ticks=early.ticks + _HALF_A_DAY * 10**13)
    for name, events, shift in ("start", early, 0), ("twelfth hour", late, _HALF_A_DAY):
        result = reconstruct(events, profile)
        # Seconds as floats are too coarse by then, so the truth is taken at the samples' numbers.
        numbers = np.rint((result.time - shift) * 2 * NYQUIST)
        exact = Waveform(numbers / (2 * NYQUIST), result.value)
        yield Figure(f"At a run's {name}, SNR", snr_of(exact), "dB")


def _pocs() -> Iterator[Figure]:
    """The windowed iterate against the exact one, which a record of this length still gets."""
    profile = profile_of("IAF")
    events = events_of(profile, 100_000)
    for iterations in 1, 10, 100:
        exact = reconstruct(events, profile, method="pocs", iterations=iterations)
        yield Figure(f"POCS iterate {iterations}, SNR", snr_of(exact), "dB")
        for name, short in ("windows", False), ("short windows", True):
            live = Reconstructor(profile, method="pocs", iterations=iterations, short_delay=short)
            seconds, result = timed(partial(_pushed, live, events), 1)
            match = snr_db(exact.value, result.value)
            yield Figure(f"POCS iterate {iterations} in {name}, match to the exact", match, "dB")
        yield Figure(
            f"POCS iterate {iterations} in short windows", len(events) / seconds, "events/s"
        )


def _pushed(live: Reconstructor, events: Events) -> Waveform:
    pieces = [live.push(events[at : at + 2000]) for at in range(0, len(events), 2000)]
    return Waveform.concatenate([*pieces, live.flush()])
