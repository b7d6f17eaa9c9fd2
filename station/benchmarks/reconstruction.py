"""The speed and the SNR of reconstruction on newly drawn records, beside the plain baseline."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.rows import ROWS, BenchRow
from station.benchmarks.timing import timed

_RIVAL_EVENTS = 6000  # the baseline works window by window, so its rate is the same for more
_FULL_EVENTS_FACTOR = 2  # a full run's records are this many times as long as a short run's
_FULL_DRAWS_FACTOR = 3  # and it draws this many times as many


@dataclass(frozen=True)
class TimedRecord:
    """The speed and the quality of decoding one record.

    Attributes:
        rate: Events a second, by the wall clock.
        ratio: That rate over the rival's.
        ratio_a_core: The same ratio by processor time, which other programs hardly disturb.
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
        names = [name for name in names if ROWS[name].in_short_run]
    figures = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Reconstruction: {name}")
        row, rng = ROWS[name], request.generator(name)
        count = row.events * (_FULL_EVENTS_FACTOR if request.full else 1)
        draws = row.draws * (_FULL_DRAWS_FACTOR if request.full else 1)
        repeats = 3 if request.full else 2
        figures += _summary(
            name, [_time_one_record(row, rng, count, repeats) for _ in range(draws)]
        )
    return figures


def _time_one_record(
    row: BenchRow, rng: np.random.Generator, count: int, repeats: int
) -> TimedRecord:
    """Draw one record, and time the product and its rival on it, one right after the other."""
    record = row.draw(rng, count)
    tenth = record.head(len(record.events) // 10)
    rival_record = row.rival_draw(rng, _RIVAL_EVENTS) if row.rival_draw else record
    rival_record = rival_record.head(_RIVAL_EVENTS)
    on_tenth = timed(partial(row.decode, tenth.events, tenth.profile), repeats)
    product = timed(partial(row.decode, record.events, record.profile), repeats)
    rival = timed(partial(row.rival, rival_record.events, rival_record.profile), repeats)
    event_ratio = len(record.events) / len(rival_record.events)
    return TimedRecord(
        rate=len(record.events) / product.seconds,
        ratio=event_ratio * rival.seconds / product.seconds,
        ratio_a_core=event_ratio * rival.processor_seconds / product.processor_seconds,
        snr_db=record.snr_db(product.result),
        rival_snr_db=rival_record.snr_db(rival.result),
        valid=float(product.result.valid_by_signal.mean()),
        growth=product.seconds / on_tenth.seconds,
    )


def _summary(name: str, trials: list[TimedRecord]) -> list[Figure]:
    """Return a row's figures, each the median or the worst over its records."""
    # Each column's heading, its field of `TimedRecord`, how the records are summed up, its unit.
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
        Figure(name, float(summarise([getattr(trial, field) for trial in trials])), unit, column)
        for column, field, summarise, unit in columns
    ]
