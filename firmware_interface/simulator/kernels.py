"""Solves the textbook's circuits cell by cell, with one compiled kernel for each.

The input is a polynomial in each cell, so the integrator's state ``v`` is a power series there.
`first_exit` finds where that series reaches a threshold. Time is counted in cells, and ``v`` in
volt-cells. The kernels all begin with the same arguments:

- ``cells`` holds the input's polynomials, from `cells.polynomials`.
- ``state`` is where the circuit stands at the first cell. The kernel updates it for the next call.
- ``times`` and ``signs`` receive the events.
- ``noise`` holds the threshold's relative error after each event.

Each returns the number of events, or -1 if ``times`` is too short for them.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Signs
from firmware_interface.simulator.cells import TERMS
from firmware_interface.support.compiling import compiled, inlined

MAX_LEAK = 0.25  # the largest leak times a cell's length at which the series converges to rounding
ORDER = TERMS + 3  # the coefficients of a series; `value_and_slope` needs an odd number
_PRECISION = 1e-13  # of an event's time, in cells
_RECIPROCALS = 1 / np.arange(1.0, ORDER + 1)
_NEVER = 2.0  # a step that leaves the cell from anywhere within it
_HYSTERESIS = 1e-9  # of a step; an input that rests on a level must not chatter on rounding
_COMPARATOR_HYSTERESIS = 1e-10  # of the carrier's swing, for the same reason

# The entries of `state`. A kernel that uses one in another way says so.
VOLTAGE = 0  # the integrator's state
WAIT = 1  # the time from the first cell's start until a rest or a delay ends
OUTPUT = 2  # the pin, as +1 or -1
NOISE = 3  # the relative error of the present threshold
STATE_SIZE = 4


@inlined
def value_and_slope(series: Floats, time: float) -> tuple[float, float]:
    """Return a series' value and its derivative at ``time``.

    Horner's rule runs on the even and the odd powers side by side. The processor overlaps the two,
    which halves the time.
    """
    square = time * time
    even, odd = series[ORDER - 1], 0.0
    even_slope, odd_slope = 0.0, 0.0
    for power in range(ORDER - 3, -1, -2):
        even_slope, odd_slope = even_slope * square + even, odd_slope * square + odd
        even, odd = even * square + series[power], odd * square + series[power + 1]
    return even + time * odd, odd + 2 * time * (even_slope + time * odd_slope)


@inlined
def solve(
    series: Floats, x: Floats, drive: float, leak: float, start: float, initial: float
) -> None:
    """Fill ``series`` with the solution of ``v' = x + drive - leak v``.

    ``x`` is the cell's polynomial, and ``v`` equals ``initial`` at the time ``start``.
    """
    # First the solution that is zero at the cell's start, one power after another.
    series[0] = 0.0
    series[1] = x[0] + drive
    for power in range(1, ORDER - 1):
        forcing = x[power] if power < TERMS else 0.0
        reciprocal = _RECIPROCALS[power]
        series[power + 1] = forcing * reciprocal - leak * reciprocal * series[power]
    # Then add the multiple of exp(-leak t) that takes it through `initial`.
    term = initial
    if start:
        term = (initial - value_and_slope(series, start)[0]) * math.exp(leak * start)
    for power in range(ORDER):
        series[power] += term
        term *= -leak * _RECIPROCALS[power]


@inlined
def _safe_step(distance: float, speed: float, max_acceleration: float) -> float:
    """Return the shortest time in which ``distance`` could be covered, starting at ``speed``."""
    if distance == math.inf:
        return _NEVER
    if distance < 0:
        return 0.0
    root = math.sqrt(speed * speed + 2 * max_acceleration * distance)
    if speed > 0:
        return 2 * distance / (speed + root)
    return (root - speed) / max_acceleration if max_acceleration else _NEVER


@inlined
def first_exit(series: Floats, time: float, low: float, high: float) -> tuple[float, int]:
    """Return when, after ``time``, the series first reaches a bound in this cell, and which one.

    The second result is +1 for ``high`` and -1 for ``low``. If it reaches neither, the result is
    ``(1.0, 0)``. Each step is as long as the series' largest second derivative allows without a
    crossing. So no crossing is passed, however briefly the series touches the bound. Close to one,
    the steps converge as Newton's do.
    """
    max_acceleration = 0.0
    for power in range(2, ORDER):
        max_acceleration += power * (power - 1) * abs(series[power])
    while time < 1:
        value, slope = value_and_slope(series, time)
        up = _safe_step(high - value, slope, max_acceleration)
        down = _safe_step(value - low, -slope, max_acceleration)
        step = min(up, down)
        time += step
        if max_acceleration * step * step <= _PRECISION * abs(slope) and time < 1:
            return time, 1 if up < down else -1
    return 1.0, 0


@compiled
def integrate_and_fire(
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
    """Simulate an integrate-and-fire circuit with the thresholds ``low`` and ``high``.

    After each event, ``v`` is held at zero for ``refractory``.
    """
    series = np.empty(ORDER)
    v = state[VOLTAGE]
    cell, time = 0, state[WAIT]
    count = 0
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
        times[count], signs[count] = cell + time, sign
        state[NOISE] = noise[count]
        count += 1
        v = 0.0
        time += refractory
    state[VOLTAGE] = v
    state[WAIT] = max(cell - len(cells) + time, 0.0)
    return count


@compiled
def sigma_delta(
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
    """Simulate an ASDM.

    ``WAIT`` is the time of the next edge if a threshold has been reached and its delay is running.
    Otherwise it is negative.
    """
    series = np.empty(ORDER)
    v, z = state[VOLTAGE], state[OUTPUT]
    pending_edge = state[WAIT]
    count = 0
    for cell in range(len(cells)):
        time = 0.0
        while True:
            solve(series, cells[cell], offset - bias * z, leak, time, v)
            if pending_edge < 0:
                level = threshold * (1 + state[NOISE])
                low, high = (-math.inf, level) if z < 0 else (-level, math.inf)
                time, sign = first_exit(series, time, low, high)
                if sign:
                    pending_edge = time + (rise_delay if z < 0 else fall_delay)
            if not 0 <= pending_edge < 1:
                break
            if count == len(times):
                return -1
            time = pending_edge
            pending_edge = -1.0
            z = -z
            v = value_and_slope(series, time)[0]
            times[count], signs[count] = cell + time, z
            state[NOISE] = noise[count]
            count += 1
        v = value_and_slope(series, 1.0)[0]
        pending_edge = max(pending_edge - 1, -1.0)
    state[VOLTAGE], state[WAIT], state[OUTPUT] = v, pending_edge, z
    return count


@compiled
def level_crossing(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    step: float,
    first_level: float,
) -> int:
    """Simulate a level-crossing sampler.

    ``VOLTAGE`` is the number of the level that was crossed last, and ``OUTPUT`` the direction of
    that crossing. A profile promises that the first crossing is at ``first_level``, so until then
    no other counts. ``WAIT`` is not zero during that time.
    """
    series = np.zeros(ORDER)
    number, direction = state[VOLTAGE], state[OUTPUT]
    count = 0
    if not direction:  # at the very start
        direction = 1.0 if cells[0, 0] > first_level else -1.0
        state[WAIT] = direction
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
            if sign == direction:  # after a turn, the same level is crossed again
                number += direction
            direction = float(sign)
            times[count], signs[count] = cell + time, sign
            state[NOISE] = noise[count]
            state[WAIT] = 0.0
            count += 1
    state[VOLTAGE], state[OUTPUT] = number, direction
    return count


@compiled
def delta_modulation(
    cells: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    rise: float,
    fall: float,
    refractory: float,
) -> int:
    """Simulate a delta modulator, which fires after a ``rise`` or a ``fall`` of so many volts.

    ``VOLTAGE`` is the input from which it measures, and ``OUTPUT`` is 1 once it holds that input.
    ``WAIT`` is the share of ``refractory`` that is still to pass.
    """
    series = np.zeros(ORDER)
    held, is_holding = state[VOLTAGE], state[OUTPUT]
    count = 0
    cell, time = 0, state[WAIT] * refractory
    while cell + time < len(cells):
        cell, time = cell + int(time), time - int(time)
        for power in range(TERMS):
            series[power] = cells[cell, power]
        if not is_holding:
            held, is_holding = value_and_slope(series, time)[0], 1.0
        scale = 1 + state[NOISE]
        time, sign = first_exit(series, time, held - fall * scale, held + rise * scale)
        if not sign:
            continue
        if count == len(times):
            return -1
        times[count], signs[count] = cell + time, sign
        state[NOISE] = noise[count]
        count += 1
        is_holding = 0.0
        time += refractory
    state[VOLTAGE], state[OUTPUT] = held, is_holding
    state[WAIT] = (cell - len(cells) + time) / refractory if refractory else 0.0
    return count


@compiled
def pulse_width_modulation(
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
    """Simulate a pulse-width modulator: a comparator between the input and a carrier.

    The carrier rises from 0 to 1 in ``rising_share`` of each period, and falls back in the rest.
    ``WAIT`` is its phase in periods. ``VOLTAGE`` is the noise that applies from the next ramp on.
    """
    series = np.zeros(ORDER)
    phase, pin = state[WAIT], state[OUTPUT]
    count = 0
    for cell in range(len(cells)):
        time = 0.0
        while time < 1:
            if phase < rising_share:
                turn = rising_share  # the phase at which this ramp ends
                carrier = phase / rising_share
                slope = frequency / rising_share
            else:
                falling_share = 1 - rising_share
                turn = 1.0
                carrier = (1 - phase) / falling_share
                slope = -frequency / falling_share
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
                state[VOLTAGE] = noise[count]
                count += 1
            time = min(end, 1.0)
            if end <= 1:
                phase = turn % 1
                state[NOISE] = state[VOLTAGE]
            else:  # the ramp goes on in the next cell, and rounding must not end it here
                phase = min(phase + (1 - start) * frequency, turn * (1 - _PRECISION))
    state[WAIT], state[OUTPUT] = phase, pin
    return count
