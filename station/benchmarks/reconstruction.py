"""The speed and the SNR of reconstruction on newly drawn records, beside the plain baseline."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.rows import ROWS, BenchRow
from station.benchmarks.timing import timed

_RIVAL_EVENTS = 6000  # the baseline works window by window, so its rate is the same for more
_FULL_EVENTS = 2  # times as many as in a short run
_FULL_DRAWS = 3  # times as many as in a short run


@dataclass(frozen=True)
class TimedRecord:
    """What one record gave.

    Attributes:
        rate: Events a second, by the wall clock.
        ratio: That rate over the rival's.
        ratio_a_core: The same by processor time, which other programs hardly disturb.
        valid: The share of the values that are valid.
        growth: The record's time over that of its first tenth.
    """

    rate: float
    ratio: float
    ratio_a_core: float
    snr_db: float
    rival_snr_db: float
    valid: float
    growth: float


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Measure each row on several records."""
    names = request.chosen(ROWS)
    if not (request.full or request.rows):
        names = [name for name in names if ROWS[name].always]
    figures = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Reconstruction: {name}")
        row, rng = ROWS[name], request.generator(name)
        count = row.events * (_FULL_EVENTS if request.full else 1)
        draws = row.draws * (_FULL_DRAWS if request.full else 1)
        repeats = 3 if request.full else 2
        figures += _summary(name, [trial(row, rng, count, repeats) for _ in range(draws)])
    return figures


def trial(row: BenchRow, rng: np.random.Generator, count: int, repeats: int) -> TimedRecord:
    """Draw one record, and time the product and its rival on it, one right after the other."""
    record = row.draw(rng, count)
    tenth = record.head(len(record.events) // 10)
    plain = (row.rival_draw(rng, _RIVAL_EVENTS) if row.rival_draw else record).head(_RIVAL_EVENTS)
    short = timed(partial(row.decode, tenth.events, tenth.profile), repeats)
    ours = timed(partial(row.decode, record.events, record.profile), repeats)
    theirs = timed(partial(row.rival, plain.events, plain.profile), repeats)
    more_events = len(record.events) / len(plain.events)
    return TimedRecord(
        rate=len(record.events) / ours.seconds,
        ratio=more_events * theirs.seconds / ours.seconds,
        ratio_a_core=more_events * theirs.processor_seconds / ours.processor_seconds,
        snr_db=record.snr_db(ours.result),
        rival_snr_db=plain.snr_db(theirs.result),
        valid=float(ours.result.valid_by_signal.mean()),
        growth=ours.seconds / short.seconds,
    )


def _summary(name: str, trials: list[TimedRecord]) -> list[Figure]:
    columns = (
        ("rate", "rate", np.median, "events/s"),
        ("median", "ratio", np.median, "times"),
        ("worst", "ratio", np.min, "times"),
        ("a core", "ratio_a_core", np.median, "times"),
        ("SNR", "snr_db", np.median, "dB"),
        ("worst SNR", "snr_db", np.min, "dB"),
        ("baseline", "rival_snr_db", np.median, "dB"),
        ("valid", "valid", lambda shares: 100 * np.min(shares), "%"),
        ("tenfold", "growth", np.median, "times"),
    )
    return [
        Figure(name, float(summarise([getattr(one, field) for one in trials])), unit, column)
        for column, field, summarise, unit in columns
    ]
