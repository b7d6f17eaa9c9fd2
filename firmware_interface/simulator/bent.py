"""Circuits with terms beyond the textbook's, and the second-order ASDM, from their equations."""

import math

import numpy as np

from firmware_interface.model import Encoder, Floats, Signs
from firmware_interface.simulator import cells
from firmware_interface.simulator.cells import TERMS
from firmware_interface.simulator.kernels import ORDER, first_exit, solve, value_and_slope
from firmware_interface.support.compiling import compiled
from firmware_interface.support.errors import InputError

HARMONICS = 3  # times the input's highest frequency, which the cells must follow
_FIRST, _SECOND, _WAIT, _OUTPUT, _NOISE, _AGE, _LAST = range(7)
_SECONDS = [_FIRST, _SECOND, _WAIT, _AGE, _LAST]  # entries of the state that scale with the cell


class BentCircuit:
    """The state of one such circuit. Its input has been delayed and filtered already."""

    def __init__(self, encoder: Encoder) -> None:
        self._state = np.zeros(7)
        if encoder.alternates:  # the pin starts low
            self._state[[_WAIT, _OUTPUT]] = -1, -encoder.sign

    def advance(
        self, encoder: Encoder, x: Floats, step: float, since: float, noise: Floats
    ) -> tuple[Floats, Signs] | None:
        """The events for samples of the input as `cells` takes them; None if ``noise`` runs out.

        The first cell begins ``since`` seconds after switching on.
        """
        keys = encoder.parameters
        if "threshold" not in keys or encoder.tables:
            raise InputError("A profile with followed values or no threshold cannot be simulated.")

        def key(name: str, otherwise: float = 0.0) -> float:
            return float(keys.get(name, otherwise))

        time = since + step * (np.arange(len(x)) - cells.BEFORE)
        time = np.minimum(time, key("drift_until", math.inf))
        alternates = encoder.alternates
        turn = 1 if alternates else encoder.sign  # an ASDM's flag turns its pin, not its input
        low, high = key("curve_low"), key("curve_high")

        def powers(name: str, y: Floats, side: int = 1) -> Floats:
            series = np.polynomial.Polynomial([0, *(key(f"{name}{n}") for n in range(1, 6))])
            inside = side * ((np.clip(y, low, high) if low < high else y) - encoder.input_centre)
            beyond = side * (y - encoder.input_centre) - inside
            return np.asarray(series(inside) + series.deriv()(inside) * beyond)

        drive = turn * (x + powers("curve", x) + key("offset_drift") * time)
        drive += key("offset") + key("bias") * (not alternates)
        drifted = key("threshold") * key("drift") * time
        sides = (turn, key("threshold")), (-turn, key("threshold_low", key("threshold")))
        bounds = [(size + drifted + powers("slope", x, side)) / step for side, size in sides]
        resets = [powers("reset", x, side) / step for side, _ in sides]
        rest = key("refractory") + key("delay")
        values = (
            key("bias") * alternates,
            key("leak") * step,
            step / key("tau", math.inf),
            rest / step,
            key("delay_fall", rest) / step,
            key("memory"),
            float(not encoder.rising_only),
        )
        state, signs = self._state.copy(), np.empty(len(noise), np.int8)
        state[_SECONDS] /= step
        curves = np.array([cells.polynomials(each) for each in (drive, *bounds, *resets)])
        count = _run(curves, state, times := np.empty(len(noise)), signs, noise, *values)
        if count < 0:
            return None
        state[_SECONDS] *= step
        self._state = state
        return times[:count] * step, signs[:count] * np.int8(encoder.sign if alternates else 1)


@compiled
def _run(
    curves: Floats,
    state: Floats,
    times: Floats,
    signs: Signs,
    noise: Floats,
    feedback: float,
    leak: float,
    second: float,
    rise_wait: float,
    fall_wait: float,
    memory: float,
    two_sided: float,
) -> int:
    """``curves`` has the cells of the drive, the two thresholds and the two resets.

    With ``feedback`` the wait comes before the edge, and without it is the rest after an event.
    """
    first, double, gap = np.empty(ORDER), np.empty(ORDER), np.empty(ORDER)
    v, w, wait, z, _, age, last = state
    z, count = z if feedback else 0.0, 0  # with none, w and the output hold the two resets
    for cell in range(curves.shape[1]):
        time = 0.0
        while feedback or wait < 1:
            if not feedback and wait >= 0:
                time, wait, v = wait, -1.0, 0.0
                w = _at(curves[3, cell], time)
                state[_OUTPUT] = _at(curves[4, cell], time)
            solve(first, curves[0, cell], -feedback * z, leak, time, v)
            double[0] = 0.0
            for power in range(1, ORDER):
                double[power] = second * first[power - 1] / power
            double[0] = w - value_and_slope(double, time)[0] if feedback else 0.0
            soonest, reached = 1.0, 0
            for side in (1, -1):
                if wait < 0 and z * side <= 0 and (side > 0 or two_sided):
                    gap[:] = side * (first + double)
                    gap[:TERMS] -= curves[1 if side > 0 else 2, cell] * (1 + state[_NOISE])
                    gap[0] -= memory * last
                    if not feedback:
                        gap[0] += w if side > 0 else state[_OUTPUT]
                    when, sign = first_exit(gap, time, -math.inf, 0.0)
                    if sign and when < soonest:
                        soonest, reached = when, side
            if reached:
                wait = soonest + (rise_wait if reached > 0 or not feedback else fall_wait)
            moment = wait if feedback else soonest
            if not (0 <= moment < 1 and (feedback or reached)):
                v = value_and_slope(first, 1.0)[0]
                w = value_and_slope(double, 1.0)[0] if feedback else w
                break
            if count == len(times):
                return -1
            if feedback:
                v, w = value_and_slope(first, wait)[0], value_and_slope(double, wait)[0]
                time, wait, z = wait, -1.0, -z
                v -= z * _at(curves[4 if z > 0 else 3, cell], time)
            times[count], signs[count] = cell + moment, z if feedback else reached
            last, age, state[_NOISE] = age + moment, -moment, noise[count]
            count += 1
        wait, age = wait - 1 if wait >= 1 else -1.0, age + 1
    state[_FIRST], state[_SECOND], state[_WAIT], state[_AGE], state[_LAST] = v, w, wait, age, last
    if feedback:
        state[_OUTPUT] = z
    return count


@compiled
def _at(series: Floats, time: float) -> float:
    total = 0.0
    for power in range(len(series) - 1, -1, -1):
        total = total * time + series[power]
    return total
