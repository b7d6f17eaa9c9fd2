"""Simulates the circuits that have terms beyond the textbook's, and the second-order ASDM.

One kernel serves them all, in the manner of `kernels`. Terms that depend on the input or on the
time are applied beforehand, to make five signals: the integrator's drive, its two thresholds, and
what the reset leaves towards each threshold. The kernel then solves

    v' = drive - feedback z - leak v,    w' = v / tau

and fires when ``v + w`` reaches a threshold. An ASDM has feedback, and its output ``z`` switches
after a delay. Any other circuit has none, and resets and rests after each event. The pole, the
capacitor and the latency are applied earlier, by the `Timestamper`.

A new term goes into one of two places:

- One that depends only on the input or the time goes into the signals, in `_drive_and_bounds`.
- One that depends on earlier events, as ``memory`` does, is an argument of `_run`. Whatever raises
  the threshold is subtracted from ``excess`` there.

Within `_run` the unit of time is one cell, so `BentCircuit.advance` divides seconds and
volt-seconds by ``step``, and multiplies rates by it. A *series* holds the coefficients of a power
series in the time since the cell's start, from the constant on. At the time ``t`` in a cell, the
last event lies ``age + t`` back. That includes any rest.
"""

import math

import numpy as np

from firmware_interface.model import Encoder, Floats, Signs
from firmware_interface.simulator import cells
from firmware_interface.simulator.cells import TERMS
from firmware_interface.simulator.kernels import ORDER, first_exit, solve, value_and_slope
from firmware_interface.support.compiling import compiled
from firmware_interface.support.errors import InputError

HARMONICS = 3  # a curve makes harmonics, so the cells must follow this multiple of the input's top

# The entries of the state.
_FIRST = 0  # v
_SECOND = 1  # w
_WAIT = 2  # the time at which a delay or a rest ends; negative if none is running
_OUTPUT = 3  # z
_NOISE = 4  # the relative error of the present threshold
_AGE = 5  # the time from the last event to the cell's start
_LAST_INTERVAL = 6  # the length of the last interval
_STATE_SIZE = 7
# With no feedback there is neither a second integrator nor an output. Those two entries then hold
# what the last reset left towards the upper and the lower threshold.
_UPPER_HEAD_START = _SECOND
_LOWER_HEAD_START = _OUTPUT
# These entries are kept in seconds or volt-seconds, but `_run` counts them in cells.
_TIMED_ENTRIES = [_FIRST, _SECOND, _WAIT, _AGE, _LAST_INTERVAL]

# The five signals.
_DRIVE = 0
_UPPER_THRESHOLD = 1
_LOWER_THRESHOLD = 2
_UPPER_RESET = 3
_LOWER_RESET = 4


class BentCircuit:
    """The state of one such circuit, from one stretch of input to the next."""

    def __init__(self, encoder: Encoder) -> None:
        self._state = np.zeros(_STATE_SIZE)
        if encoder.alternates:  # the pin starts low
            self._state[_WAIT] = -1
            self._state[_OUTPUT] = -encoder.sign

    def advance(
        self, encoder: Encoder, x: Floats, step: float, since: float, noise: Floats
    ) -> tuple[Floats, Signs] | None:
        """Return the times and signs of the next events, as `Circuit.advance` does.

        ``noise`` holds the threshold's relative error after each event. If there are more events
        than that, return None and leave the state as it was.
        """
        keys = encoder.parameters
        if "threshold" not in keys or encoder.tables:
            raise InputError("A profile with followed values or no threshold cannot be simulated.")
        signals = _drive_and_bounds(encoder, x, step, since)
        curves = np.array([cells.polynomials(signal) for signal in signals])
        wait = keys.get("refractory", 0.0) + keys.get("delay", 0.0)  # a kind has only one of them
        state = self._state.copy()
        state[_TIMED_ENTRIES] /= step
        times, signs = np.empty(len(noise)), np.empty(len(noise), np.int8)
        count = _run(
            curves,
            state,
            times,
            signs,
            noise,
            feedback=float(keys.get("bias", 0.0)) if encoder.alternates else 0.0,
            leak=keys.get("leak", 0.0) * step,
            second_gain=step / keys.get("tau", math.inf),
            rise_wait=wait / step,
            fall_wait=keys.get("delay_fall", wait) / step,
            memory=float(keys.get("memory", 0.0)),
            two_sided=float(not encoder.rising_only),
        )
        if count < 0:
            return None
        state[_TIMED_ENTRIES] *= step
        self._state = state
        pin_sign = encoder.sign if encoder.alternates else 1
        return times[:count] * step, signs[:count] * np.int8(pin_sign)


def _drive_and_bounds(encoder: Encoder, x: Floats, step: float, since: float) -> list[Floats]:
    """Return the five signals at the points of the input ``x``. The last four are in volt-cells."""
    keys = encoder.parameters

    def key(name: str, default: float = 0.0) -> float:
        return float(keys.get(name, default))

    low, high = key("curve_low"), key("curve_high")

    def polynomial(stem: str, side: int = 1) -> Floats:
        """Return the polynomial of the keys ``stem1``, ``stem2``, ... in ``side * (x - centre)``.

        Outside its range it continues as its tangent.
        """
        series = np.polynomial.Polynomial([0, *(key(f"{stem}{n}") for n in range(1, 6))])
        inside = side * ((np.clip(x, low, high) if low < high else x) - encoder.input_centre)
        beyond = side * (x - encoder.input_centre) - inside
        return np.asarray(series(inside) + series.deriv()(inside) * beyond)

    uptime = since + step * (np.arange(len(x)) - cells.BEFORE)
    drift_time = np.minimum(uptime, key("drift_until", math.inf))
    # An ASDM's flag inverts its pin and not its input, and its bias is the feedback.
    input_sign = 1 if encoder.alternates else encoder.sign
    bias = 0.0 if encoder.alternates else key("bias")
    drive = input_sign * (x + polynomial("curve") + key("offset_drift") * drift_time)
    drive += key("offset") + bias
    drifted = key("threshold") * key("drift") * drift_time
    upper = key("threshold") + drifted + polynomial("slope", input_sign)
    lower = key("threshold_low", key("threshold")) + drifted + polynomial("slope", -input_sign)
    upper_reset, lower_reset = polynomial("reset", input_sign), polynomial("reset", -input_sign)
    return [drive, upper / step, lower / step, upper_reset / step, lower_reset / step]


@compiled
def _run(
    curves: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    feedback: float,
    leak: float,
    second_gain: float,
    rise_wait: float,
    fall_wait: float,
    memory: float,
    two_sided: float,
) -> int:
    """Run the circuit through the cells, as a kernel of `kernels` does.

    ``curves`` holds the polynomials of the five signals. With ``feedback``, a wait is the delay
    from the threshold to the edge. Without it, a wait is the rest after an event. ``second_gain``
    is ``1 / tau``, and ``two_sided`` says whether there is a lower threshold.
    """
    v_series = np.empty(ORDER)
    w_series = np.empty(ORDER)
    excess = np.empty(ORDER)  # the series of how far v + w is past a threshold
    v = state[_FIRST]
    w = z = upper_head_start = lower_head_start = 0.0
    if feedback:
        w, z = state[_SECOND], state[_OUTPUT]
    else:
        upper_head_start, lower_head_start = state[_UPPER_HEAD_START], state[_LOWER_HEAD_START]
    wait, age, last_interval = state[_WAIT], state[_AGE], state[_LAST_INTERVAL]
    count = 0
    for cell in range(curves.shape[1]):
        time = 0.0
        # Each pass finds one event. A circuit that rests through the whole cell has none.
        while feedback or wait < 1:
            if not feedback and wait >= 0:  # the rest ends, and the integrator starts again
                time = wait
                wait = -1.0
                v = 0.0
                upper_head_start = _polynomial_at(curves[_UPPER_RESET, cell], time)
                lower_head_start = _polynomial_at(curves[_LOWER_RESET, cell], time)

            # Solve both integrators from `time` on.
            solve(v_series, curves[_DRIVE, cell], -feedback * z, leak, time, v)
            w_series[0] = 0.0
            for power in range(1, ORDER):
                w_series[power] = second_gain * v_series[power - 1] / power
            w_series[0] = w - value_and_slope(w_series, time)[0] if feedback else 0.0

            # Find the threshold that is reached first, unless an edge is already on its way.
            soonest, side_reached = 1.0, 0
            for side in (1, -1):
                if wait < 0 and z * side <= 0 and (side > 0 or two_sided):
                    threshold = curves[_UPPER_THRESHOLD if side > 0 else _LOWER_THRESHOLD, cell]
                    excess[:] = side * (v_series + w_series)
                    excess[:TERMS] -= threshold * (1 + state[_NOISE])
                    excess[0] -= memory * last_interval
                    if not feedback:
                        excess[0] += upper_head_start if side > 0 else lower_head_start
                    crossing, crosses = first_exit(excess, time, -math.inf, 0.0)
                    if crosses and crossing < soonest:
                        soonest, side_reached = crossing, side
            if side_reached:
                wait = soonest + (rise_wait if side_reached > 0 or not feedback else fall_wait)

            # If there is no event in the rest of the cell, go to the cell's end.
            event_time = wait if feedback else soonest
            if not (0 <= event_time < 1 and (feedback or side_reached)):
                v = value_and_slope(v_series, 1.0)[0]
                if feedback:
                    w = value_and_slope(w_series, 1.0)[0]
                break

            if count == len(times):
                return -1
            if feedback:  # the output switches
                v = value_and_slope(v_series, wait)[0]
                w = value_and_slope(w_series, wait)[0]
                time = wait
                wait = -1.0
                z = -z
                v -= z * _polynomial_at(curves[_LOWER_RESET if z > 0 else _UPPER_RESET, cell], time)
                v -= z * memory * last_interval  # the memory's rise counts in one interval only
            times[count] = cell + event_time
            signs[count] = z if feedback else side_reached
            last_interval = age + event_time
            age = -event_time
            state[_NOISE] = noise[count]
            count += 1
        wait = wait - 1 if wait >= 1 else -1.0
        age += 1
    state[_FIRST] = v
    state[_WAIT], state[_AGE], state[_LAST_INTERVAL] = wait, age, last_interval
    if feedback:
        state[_SECOND], state[_OUTPUT] = w, z
    else:
        state[_UPPER_HEAD_START], state[_LOWER_HEAD_START] = upper_head_start, lower_head_start
    return count


@compiled
def _polynomial_at(series: Floats, time: float) -> float:
    total = 0.0
    for power in range(len(series) - 1, -1, -1):
        total = total * time + series[power]
    return total
