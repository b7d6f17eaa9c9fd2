"""Helpers for an oscilloscope's records: their length, and their reference with fewer points."""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Waveform
from firmware_interface.sources import Block
from firmware_interface.sources.base import RecordsTaken
from station.acquisition.connection import Connection

_TRIAL_SECONDS = 1e-9  # a duration so short that the run ends with its first record
# Points that are kept for each event. The band ends below half the event rate, and there a mean
# over 1/64 of an interval lowers a tone by only 1e-4.
_POINTS_PER_EVENT = 64
_MIN_POINTS = 20_000  # kept of a record, so that the input still shows where the board is silent


def last_record_of(connection: Connection, *, anew: bool = False) -> RecordsTaken:
    """Return the length and the rates of a segmented source's last record.

    A record is taken first if there has been none, or if ``anew`` is set.
    """
    if anew or connection.board.records is None:
        connection.acquire(_TRIAL_SECONDS, progress=lambda *_: None)
    assert connection.board.records
    return connection.board.records


def with_averaged_reference(block: Block) -> Block:
    """Replace groups of neighbouring reference points by their mean, within each record.

    The noise within the band stays as it was. A mean is valid if all of its points are.
    """
    if not (reference := block.reference) or len(reference) < 2 * _MIN_POINTS:
        return block
    steps = np.diff(reference.time)
    # A record starts after a step of over twice the one before. Step k + 1 ends at point k + 2.
    starts = [0, *np.flatnonzero(steps[1:] > 2 * steps[:-1]) + 2]
    point_count = max(_POINTS_PER_EVENT * len(block.events), _MIN_POINTS * len(starts))
    group_size = max(len(reference) // point_count, 1)
    records = []
    for start, stop in zip(starts, [*starts[1:], len(reference)], strict=True):
        whole = reference[start : stop - (stop - start) % group_size]
        time, value, valid = (
            array.reshape(-1, group_size) for array in (whole.time, whole.value, whole.valid)
        )
        records.append(Waveform(time.mean(axis=1), value.mean(axis=1), valid.all(axis=1)))
    return replace(block, reference=Waveform.concatenate(records))
