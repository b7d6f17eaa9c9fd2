"""The circuits' equations, solved cell by cell.

The input is a polynomial in each cell, so the integrator's state ``v`` is a power series there.
Time is counted in cells, and ``v`` in volt-cells. Each kernel goes on from ``state``, updates it,
writes its events to ``times`` and ``signs``, and returns how many there were; -1 if they overflow.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Signs
from firmware_interface.simulator.cells import TERMS
from firmware_interface.support.compiling import compiled, inlined

MAX_LEAK = 0.25  # a cell; the series below then converges to rounding
ORDER = TERMS + 3  # odd
_PRECISION = 1e-13  # cells
_RECIPROCALS = 1 / np.arange(1.0, ORDER + 1)
_NEVER = 2.0
_HYSTERESIS = 1e-9  # of a step; an input that rests on a level must not chatter on rounding
_COMPARATOR_HYSTERESIS = 1e-10  # of the carrier's swing, for the same reason

# The entries of `state`.
VOLTAGE, WAIT, OUTPUT, NOISE = range(4)
STATE_SIZE = 4


@inlined
def value_and_slope(series: Floats, time: float) -> tuple[float, float]:
    """Horner's rule on the even and the odd powers side by side, which halves the wait."""
    square = time * time
    even, odd, even_slope, odd_slope = series[ORDER - 1], 0.0, 0.0, 0.0
    for power in range(ORDER - 3, -1, -2):
        even_slope, odd_slope = even_slope * square + even, odd_slope * square + odd
        even, odd = even * square + series[power], odd * square + series[power + 1]
    return even + time * odd, odd + 2 * time * (even_slope + time * odd_slope)


@inlined
def solve(
    series: Floats, x: Floats, drive: float, leak: float, start: float, initial: float
) -> None:
    """Fill ``series`` with the solution of ``v' = x + drive - leak v`` through ``initial``."""
    series[0] = 0.0
    series[1] = x[0] + drive
    for power in range(1, ORDER - 1):
        forcing = x[power] if power < TERMS else 0.0
        share = _RECIPROCALS[power]
        series[power + 1] = forcing * share - leak * share * series[power]
    term = initial
    if start:
        term = (initial - value_and_slope(series, start)[0]) * math.exp(leak * start)
    for power in range(ORDER):
        series[power] += term
        term *= -leak * _RECIPROCALS[power]


@inlined
def _safe_step(distance: float, speed: float, bend: float) -> float:
    """The least time to cover ``distance``, from ``speed`` and gaining at most ``bend``."""
    if distance == math.inf:
        return _NEVER
    if distance < 0:
        return 0.0
    root = math.sqrt(speed * speed + 2 * bend * distance)
    if speed > 0:
        return 2 * distance / (speed + root)
    return (root - speed) / bend if bend else _NEVER


@inlined
def first_exit(series: Floats, time: float, low: float, high: float) -> tuple[float, int]:
    """When in this cell the series first reaches ``high`` (+1) or ``low`` (-1); 0 if it does not.

    No step can pass a crossing, however briefly the series touches the bound, and close to one the
    steps converge as Newton's do.
    """
    bend = 0.0
    for power in range(2, ORDER):
        bend += power * (power - 1) * abs(series[power])
    while time < 1:
        value, slope = value_and_slope(series, time)
        up = _safe_step(high - value, slope, bend)
        down = _safe_step(value - low, -slope, bend)
        step = min(up, down)
        time += step
        if bend * step * step <= _PRECISION * abs(slope) and time < 1:
            return time, 1 if up < down else -1
    return 1.0, 0


@compiled
def fire(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    low: float,
    high: float,
    drive: float,
    leak: float,
    refractory: float,
) -> int:
    """Integrate and fire: at either threshold, ``v`` is held at zero for ``refractory``."""
    series = np.empty(ORDER)
    v, cell, time, count = state[VOLTAGE], 0, state[WAIT], 0
    while cell + time < len(cells):
        cell, time = cell + int(time), time - int(time)
        solve(series, cells[cell], drive, leak, time, v)
        scale = 1 + state[NOISE]
        time, sign = first_exit(series, time, low * scale, high * scale)
        if not sign:
            v = value_and_slope(series, 1.0)[0]
            continue
        if count == len(times):
            return -1
        times[count], signs[count], state[NOISE] = cell + time, sign, noise[count]
        v, time, count = 0.0, time + refractory, count + 1
    state[VOLTAGE], state[WAIT] = v, max(cell - len(cells) + time, 0.0)
    return count


@compiled
def modulate(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    threshold: float,
    bias: float,
    offset: float,
    leak: float,
    rise_delay: float,
    fall_delay: float,
) -> int:
    """The ASDM. ``WAIT`` is the time until an edge that is on its way, or negative."""
    series = np.empty(ORDER)
    v, z, count = state[VOLTAGE], state[OUTPUT], 0
    edge = state[WAIT]
    for cell in range(len(cells)):
        time = 0.0
        while True:
            solve(series, cells[cell], offset - bias * z, leak, time, v)
            if edge < 0:
                level = threshold * (1 + state[NOISE])
                low, high = (-math.inf, level) if z < 0 else (-level, math.inf)
                time, sign = first_exit(series, time, low, high)
                if sign:
                    edge = time + (rise_delay if z < 0 else fall_delay)
            if not 0 <= edge < 1:
                break
            if count == len(times):
                return -1
            time, edge, z = edge, -1.0, -z
            v = value_and_slope(series, time)[0]
            times[count], signs[count], state[NOISE] = cell + time, z, noise[count]
            count += 1
        v = value_and_slope(series, 1.0)[0]
        edge = max(edge - 1, -1.0)
    state[VOLTAGE], state[WAIT], state[OUTPUT] = v, edge, z
    return count


@compiled
def cross(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    step: float,
    first_level: float,
) -> int:
    """Level crossings. ``VOLTAGE`` numbers the last level, and ``OUTPUT`` is its direction.

    A profile promises that the first crossing is at ``first_level``, so until then no other counts.
    """
    series = np.zeros(ORDER)
    number, direction, count = state[VOLTAGE], state[OUTPUT], 0
    if not direction:
        direction = state[WAIT] = 1.0 if cells[0, 0] > first_level else -1.0
    for cell in range(len(cells)):
        for power in range(TERMS):
            series[power] = cells[cell, power]
        time = 0.0
        while True:
            behind = first_level + step * (number - direction * _HYSTERESIS)
            ahead = first_level + step * (number + direction * (1 + state[NOISE]))
            if state[WAIT]:
                ahead = direction * math.inf
            time, sign = first_exit(series, time, min(behind, ahead), max(behind, ahead))
            if not sign:
                break
            if count == len(times):
                return -1
            number += direction if sign == direction else 0.0
            times[count], signs[count], state[NOISE] = cell + time, sign, noise[count]
            direction, state[WAIT], count = float(sign), 0.0, count + 1
    state[VOLTAGE], state[OUTPUT] = number, direction
    return count


@compiled
def follow(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    rise: float,
    fall: float,
    refractory: float,
) -> int:
    """The delta modulator. ``VOLTAGE`` is the input that it holds, if ``OUTPUT`` says that it does.

    ``WAIT`` is the share of ``refractory`` that is still to pass.
    """
    series = np.zeros(ORDER)
    held, holds, count = state[VOLTAGE], state[OUTPUT], 0
    cell, time = 0, state[WAIT] * refractory
    while cell + time < len(cells):
        cell, time = cell + int(time), time - int(time)
        for power in range(TERMS):
            series[power] = cells[cell, power]
        if not holds:
            held, holds = value_and_slope(series, time)[0], 1.0
        scale = 1 + state[NOISE]
        time, sign = first_exit(series, time, held - fall * scale, held + rise * scale)
        if not sign:
            continue
        if count == len(times):
            return -1
        times[count], signs[count], state[NOISE] = cell + time, sign, noise[count]
        holds, time, count = 0.0, time + refractory, count + 1
    state[VOLTAGE], state[OUTPUT] = held, holds
    state[WAIT] = (cell - len(cells) + time) / refractory if refractory else 0.0
    return count


@compiled
def compare(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    low: float,
    high: float,
    rising_share: float,
    frequency: float,
) -> int:
    """A comparator against a carrier, which rises from 0 to 1 for a share of each period.

    It falls back in the rest. ``WAIT`` is its phase in periods, and ``OUTPUT`` is the pin.
    """
    series = np.zeros(ORDER)
    phase, pin, count = state[WAIT], state[OUTPUT], 0
    for cell in range(len(cells)):
        time = 0.0
        while time < 1:
            if phase < rising_share:
                turn, carrier, slope = rising_share, phase / rising_share, frequency / rising_share
            else:
                falling_share = 1 - rising_share
                turn, carrier, slope = 1.0, (1 - phase) / falling_share, -frequency / falling_share
            # The input, as a share of the range, less this ramp of the carrier.
            for power in range(TERMS):
                series[power] = (cells[cell, power] - (0.0 if power else low)) / (high - low)
            series[0] -= carrier - slope * time
            series[1] -= slope
            start, end = time, time + (turn - phase) / frequency
            while True:
                level = state[NOISE] - pin * _COMPARATOR_HYSTERESIS
                below, above = (level, math.inf) if pin > 0 else (-math.inf, level)
                time, sign = first_exit(series, time, below, above)
                if not sign or time >= end:
                    break
                if count == len(times):
                    return -1
                pin = -pin
                times[count], signs[count] = cell + time, pin
                # New noise must not undo the edge, so it waits for the carrier's next ramp.
                state[VOLTAGE], count = noise[count], count + 1
            time = min(end, 1.0)
            if end <= 1:
                phase, state[NOISE] = turn % 1, state[VOLTAGE]
            else:
                phase = min(phase + (1 - start) * frequency, turn * (1 - _PRECISION))
    state[WAIT], state[OUTPUT] = phase, pin
    return count
