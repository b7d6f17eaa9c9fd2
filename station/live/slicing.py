"""Cutting events and waveforms by time or by channel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.model.events import MAX_CHANNELS

SPLINE_MARGIN = 24  # points beyond each end of a span, so that a spline is accurate within it


def waveform_around(waveform: Waveform, start: float, stop: float, step: int = 1) -> Waveform:
    """Return every ``step``-th point from ``start`` to ``stop``, with a margin for a spline."""
    first, last = np.searchsorted(waveform.time, [start, stop]).tolist()
    margin = SPLINE_MARGIN * step
    return waveform[max(first - margin, 0) : last + margin : step]


def select_columns(waveform: Waveform, columns: list[int]) -> Waveform:
    """Return these columns of a waveform, in the order given. A column may be named twice."""
    if columns == list(range(waveform.columns.shape[1])):
        return waveform
    valid = waveform.valid_by_signal.reshape(waveform.columns.shape)
    index = columns if len(columns) > 1 else columns[0]  # a single signal has 1-D values
    return Waveform(waveform.time, waveform.columns[:, index], valid[:, index])


def events_between(events: Events, start: float, stop: float) -> Events:
    """Return the events at ``start`` or later and before ``stop``, in seconds."""
    first, last = np.searchsorted(events.times, [start, stop])
    return events[int(first) : int(last)]


def events_of_channels(events: Events, channels: Sequence[int]) -> Events:
    """Return some channels of a store's events, numbered from 0 in the order given."""
    events = replace(events, past=None, names=())  # the store has settled all that needs the past
    if len(channels) == 1:
        return events.of_channel(channels[0])
    new_numbers = np.zeros(MAX_CHANNELS, np.uint8)
    new_numbers[list(channels)] = np.arange(len(channels))
    selected = events.select(np.isin(events.channel_numbers, channels))
    return replace(selected, channel=new_numbers[selected.channel_numbers])
