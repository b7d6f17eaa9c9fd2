"""Writes events as CSV, NPZ or MAT."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain
from typing import Any, BinaryIO, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.arrays import array_writer
from firmware_interface.support.writing.rows import header, suffix_of, write_rows, writing

# The optional columns, each with the attribute of a block that fills it.
_COLUMNS = {"polarity": "polarity", "channel": "channel_numbers", "gap_before": "gap_before"}
_MAX_DECIMALS = 15  # of a time that is written exactly, which allows a tick of one femtosecond


class EventColumns(Protocol):
    """The attributes of `Events` that the writer needs."""

    @property
    def ticks(self) -> NDArray[np.int64]: ...
    @property
    def tick(self) -> float: ...
    @property
    def exact_tick(self) -> Fraction: ...
    @property
    def times(self) -> NDArray[np.float64]: ...
    @property
    def polarity(self) -> NDArray[np.int8] | None: ...
    @property
    def channel(self) -> NDArray[Any] | None: ...
    @property
    def channel_numbers(self) -> NDArray[Any]: ...
    @property
    def gap_before(self) -> NDArray[np.bool_]: ...
    @property
    def simulated(self) -> bool: ...
    def __len__(self) -> int: ...


def write_events(
    path: StrPath,
    events: Iterable[EventColumns],
    *,
    simulated: bool = False,
    columns: Iterable[str] = (),
) -> int:
    """Write blocks of events to one file, and return how many events there were.

    The file has the columns that the first block needs, and any more that ``columns`` names.
    """
    suffix = suffix_of(path, [".csv", ".npz", ".mat"])
    as_csv = suffix == ".csv"
    with writing(path) as file, ExitStack() as cleanup:
        blocks = iter(events)
        if (first := next(blocks, None)) is None:
            raise InputError(f"There are no events for {path}. Check the board's input and pin.")
        simulated = simulated or first.simulated
        wanted = _needed_columns(first) | set(columns)
        names = [name for name in _COLUMNS if name in wanted]
        append = None if as_csv else cleanup.enter_context(array_writer(file, suffix, simulated))
        if as_csv:
            file.write(header(["time_s", *names], simulated))
        count = 0
        for block in chain([first], blocks):
            if _needed_columns(block) - wanted or (block.polarity is None and "polarity" in wanted):
                raise InputError(f"A later block does not fit the columns {names} of {path}.")
            if block.simulated and not simulated:
                raise InputError(
                    f"A later block for {path} is simulated, and the first is not. "
                    "Write them to two files, or give simulated=True."
                )
            others = {name: getattr(block, _COLUMNS[name]) for name in names}
            if append:
                append({"time_s": block.times, **others})
            else:
                _write_csv(file, block, list(others.values()))
            count += len(block)
    return count


def _needed_columns(block: EventColumns) -> set[str]:
    present = (block.polarity is not None, block.channel is not None, block.gap_before.any())
    return {name for name, needed in zip(_COLUMNS, present, strict=True) if needed}


def _write_csv(file: BinaryIO, block: EventColumns, others: list[NDArray[Any]]) -> None:
    """Write a row for each event, with its time and its entries in the ``others`` columns."""
    tick = block.exact_tick
    others_pattern = ",%d" * len(others)
    # The fewest decimals in which the tick is exact, or 0 if there are none.
    decimals = next((n for n in range(1, _MAX_DECIMALS + 1) if 10**n % tick.denominator == 0), 0)
    if not decimals or tick.numerator != 1:
        write_rows(file, "%r" + others_pattern, [_tidy_times(block), *others])
        return
    # A float has too few digits for a fine tick late in a long run, so integers are printed.
    seconds, ticks = np.divmod(np.abs(block.ticks), tick.denominator)
    fraction = ticks * (10**decimals // tick.denominator)
    sign = np.where(block.ticks < 0, "-", "")
    write_rows(file, f"%s%d.%0{decimals}d{others_pattern}", [sign, seconds, fraction, *others])


def _tidy_times(block: EventColumns) -> NDArray[np.float64]:
    """Return the times without the stray digits that `Events.from_times` may have added.

    That method rounds to a very fine tick, which is a power of two. Each time is rounded to fewer
    decimals here, if it then still gives the same count of ticks.
    """
    times = block.times
    is_power_of_two = math.frexp(block.tick)[0] == 0.5
    if not is_power_of_two or not 1e-24 < block.tick < 1e-15:
        return times
    rounded = np.round(times, math.floor(-math.log10(block.tick)) - 1)
    return np.where(np.rint(rounded / block.tick) == block.ticks, rounded, times)
