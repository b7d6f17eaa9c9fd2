"""Events as CSV, NPZ and MAT."""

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

_COLUMNS = {"polarity": "polarity", "channel": "channel_numbers", "gap_before": "gap_before"}
_MAX_DECIMALS = 15


class EventColumns(Protocol):
    """Events that follow each other. ``channel`` is None where the source numbers none."""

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
    """Write blocks that each hold events, and return how many events there were.

    The first block decides the columns, besides those that ``columns`` names.
    """
    suffix = suffix_of(path, [".csv", ".npz", ".mat"])
    as_csv = suffix == ".csv"
    with writing(path) as file, ExitStack() as cleanup:
        blocks = iter(events)
        if (first := next(blocks, None)) is None:
            raise InputError(f"There are no events for {path}. Check the board's input and pin.")
        simulated = simulated or first.simulated
        wanted = _needs(first) | set(columns)
        names = [name for name in _COLUMNS if name in wanted]
        append = None if as_csv else cleanup.enter_context(array_writer(file, suffix, simulated))
        if as_csv:
            file.write(header(["time_s", *names], simulated))
        count = 0
        for block in chain([first], blocks):
            if _needs(block) - wanted or (block.polarity is None and "polarity" in wanted):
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


def _needs(block: EventColumns) -> set[str]:
    present = (block.polarity is not None, block.channel is not None, block.gap_before.any())
    return {name for name, needed in zip(_COLUMNS, present, strict=True) if needed}


def _write_csv(file: BinaryIO, block: EventColumns, others: list[NDArray[Any]]) -> None:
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


def _shortest(block: EventColumns) -> NDArray[np.float64]:
    """The times, without digits that come only from rounding to a tick finer than a float."""
    times = block.times
    if math.frexp(block.tick)[0] != 0.5 or not 1e-24 < block.tick < 1e-15:
        return times
    rounded = np.round(times, math.floor(-math.log10(block.tick)) - 1)
    return np.where(np.rint(rounded / block.tick) == block.ticks, rounded, times)
