"""An oscilloscope's records: how long they are, and their reference with fewer samples."""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Waveform
from firmware_interface.sources import Block
from firmware_interface.sources.base import RecordsTaken
from station.acquisition.connection import Connection

_GLANCE = 1e-9  # s of a run that only shows what a record is like
# The band ends below half the event rate, where means this short lower a tone by 1e-4.
_SAMPLES_AN_EVENT = 64
_LEAST_SAMPLES = 20_000  # of a record, so that the input still shows where the board is silent


def records_of(connection: Connection, *, anew: bool = False) -> RecordsTaken:
    """Return what a segmented source's last record was like. If need be, it takes one."""
    if anew or connection.board.records is None:
        connection.acquire(_GLANCE, progress=lambda *_: None)
    assert connection.board.records
    return connection.board.records


def with_averaged_reference(block: Block) -> Block:
    """Replace runs of neighbouring samples by their mean, within each record of the block.

    The noise within the band stays as it was. A mean is valid if all of its samples are.
    """
    if not (reference := block.reference) or len(reference) < 2 * _LEAST_SAMPLES:
        return block
    steps = np.diff(reference.time)
    starts = [0, *np.flatnonzero(steps[1:] > 2 * steps[:-1]) + 2]
    wanted = max(_SAMPLES_AN_EVENT * len(block.events), _LEAST_SAMPLES * len(starts))
    size = max(len(reference) // wanted, 1)
    records = []
    for start, stop in zip(starts, [*starts[1:], len(reference)], strict=True):
        whole = reference[start : stop - (stop - start) % size]
        time, value, valid = (x.reshape(-1, size) for x in (whole.time, whole.value, whole.valid))
        records.append(Waveform(time.mean(axis=1), value.mean(axis=1), valid.all(axis=1)))
    return replace(block, reference=Waveform.concatenate(records))
