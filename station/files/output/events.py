"""Events as CSV, NPZ and MAT."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Floats
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.files.output.arrays import array_writer
from station.files.output.rows import header, suffix_of, write_rows, writing

_COLUMNS = {"polarity": "polarity", "channel": "channel_numbers", "gap_before": "gap_before"}
_MAX_DECIMALS = 15


def write_events(
    path: StrPath,
    events: Events | Iterable[Events],
    *,
    simulated: bool = False,
    columns: Iterable[str] = (),
) -> int:
    """Write events as .csv, .npz or .mat. The file appears whole or not at all.

    Args:
        path: The file. Its ending picks the format.
        events: The events, or blocks of them. The first block decides which of the columns
            ``polarity``, ``channel`` and ``gap_before`` are written.
        simulated: Whether the file is to say that its data were simulated.
        columns: "channel" or "gap_before", if only a later block may need them.

    Returns:
        How many events were written.

    Raises:
        InputError: There are no events, the ending is unknown, or the file cannot be written.

    Example:
        >>> import station
        >>> station.write_events("events.csv", station.Events.from_times([0.5, 1.25, 2.0]))
        3
    """
    suffix = suffix_of(path, [".csv", ".npz", ".mat"])
    as_csv = suffix == ".csv"
    with writing(path) as file, ExitStack() as cleanup:
        blocks = _filled([events] if isinstance(events, Events) else events)
        if (first := next(blocks, None)) is None:
            raise InputError(f"There are no events for {path}. Check the board's input and pin.")
        wanted = _needs(first) | set(columns)
        names = [name for name in _COLUMNS if name in wanted]
        append = None if as_csv else cleanup.enter_context(array_writer(file, suffix, simulated))
        if as_csv:
            file.write(header(["time_s", *names], simulated))
        count = 0
        for block in chain([first], blocks):
            if _needs(block) - wanted or (block.polarity is None and "polarity" in wanted):
                raise InputError(f"A later block does not fit the columns {names} of {path}.")
            others = {name: getattr(block, _COLUMNS[name]) for name in names}
            if append:
                append({"time_s": block.times, **others})
            else:
                _write_csv(file, block, list(others.values()))
            count += len(block)
    return count


def _filled(blocks: Iterable[Events]) -> Iterator[Events]:
    """The blocks that have events. A gap at the end of one moves to the start of the next."""
    lost = Events.from_times([])
    for block in blocks:
        block = Events.concatenate([lost, block])
        after = tuple(replace(gap, index=0) for gap in block.gaps if gap.index == len(block))
        lost = replace(lost, gaps=after)
        if len(block):
            yield block


def _needs(block: Events) -> set[str]:
    present = (block.polarity is not None, block.channel is not None, block.gap_before.any())
    return {name for name, needed in zip(_COLUMNS, present, strict=True) if needed}


def _write_csv(file: BinaryIO, block: Events, others: list[NDArray[Any]]) -> None:
    tick, rest = block.exact_tick, ",%d" * len(others)
    decimals = next((n for n in range(1, _MAX_DECIMALS + 1) if 10**n % tick.denominator == 0), 0)
    if not decimals or tick.numerator != 1:
        write_rows(file, "%r" + rest, [_shortest(block), *others])
        return
    # A float has too few digits for a fine tick late in a long run.
    seconds, ticks = np.divmod(np.abs(block.ticks), tick.denominator)
    fraction = ticks * (10**decimals // tick.denominator)
    sign = np.where(block.ticks < 0, "-", "")
    write_rows(file, f"%s%d.%0{decimals}d{rest}", [sign, seconds, fraction, *others])


def _shortest(block: Events) -> Floats:
    """The times, without digits that come only from rounding to a tick finer than a float."""
    times = block.times
    if math.frexp(block.tick)[0] != 0.5 or not 1e-24 < block.tick < 1e-15:
        return times
    rounded = np.round(times, math.floor(-math.log10(block.tick)) - 1)
    return np.where(np.rint(rounded / block.tick) == block.ticks, rounded, times)
