"""Linear equations for a circuit that is not linear, by the tangent at an estimate of its input.

A `Bend` gives a sample with the side ``s``, for an input ``u`` that is counted from its centre, as

    value = ∫ exp(-leak (stop - t)) (u + curve(u)) dt
            - s at_stop(s u(stop)) + s at_start(s u(start))

Each of the three polynomials is replaced by its tangent ``slope u + constant`` at the estimate. The
slopes are added to the sample's row, and the constants are taken off its value. Repeating this with
each new solution is the method of Gauss-Newton.

The arrays are those of `row_loops`, and no index is checked.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Signs
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.evaluation import look_up
from station.reconstruction.engine.lanes import dot, load, scale, scale_add, store
from station.reconstruction.engine.row_loops import Layout

# A polynomial's coefficients from the first power up. Numba unrolls a loop over a tuple.
Polynomial = tuple[float, ...]

# A tangent's gain is kept above this share of the plain integral's, since it is divided by.
_MIN_GAIN = 0.05
_NEWTON_STEPS = 3  # in the search for the constant input that gives a sample


@compiled
def linearise(
    plain: Layout,
    entries: Floats,
    value: Floats,
    table: Floats,
    intervals: tuple[Floats, Floats, Floats, Signs, float],
    rule: tuple[Floats, Floats],
    polynomials: tuple[Polynomial, Polynomial, Polynomial],
    input_range: tuple[float, float, float],
    estimate: Floats,
) -> None:
    """Write the equations of a bend's tangent to ``entries`` and ``value``.

    Each equation is scaled so that a constant volt adds as much to it as to the plain integral.

    Args:
        plain: The matrix of the plain integrals.
        entries: Receives the tangent's entries. It is not touched if there is no estimate.
        value: The samples' values, which are changed in place.
        table: The lookup table of the basis.
        intervals: The samples' ``start``, ``stop``, ``unit``, ``side`` and ``leak``.
        rule: The places, from 0 to 1, and the weights of a quadrature that includes both ends.
        polynomials: The bend's ``curve``, ``at_stop`` and ``at_start``.
        input_range: The bend's ``low``, ``high`` and ``centre``.
        estimate: The coefficients of the estimate. If it is empty, and for a sample of several
            rows, the estimate is the constant input that would give the sample.
    """
    plain_entries, row_starts, first_cells = plain
    start, stop, unit, side, leak = intervals
    places, weights = rule
    curve, at_stop, at_start = polynomials
    low, high, centre = input_range
    low, high = low - centre, high - centre
    value -= centre * unit  # until the last line, the input is counted from the centre

    if not len(estimate) or row_starts[-1] > len(start):
        constant_input = _constant_inputs(value, unit, side, polynomials, low, high)

    # At each node of one sample: the basis's vector, the estimate, and the factor on that vector.
    last = len(places) - 1
    basis = np.zeros(len(places) * LANES)
    volts, slopes = np.zeros(len(places)), np.empty(len(places))
    previous_stop, previous_cell = -1.0, -1
    for k in range(len(start)):
        row = row_starts[k]
        if not len(estimate) or row_starts[k + 1] - row > 1:
            value[k] = constant_input[k] * unit[k]
            if len(estimate):
                for part in range(row, row_starts[k + 1]):
                    store(entries, part * LANES, load(plain_entries, part * LANES))
            continue

        # Evaluate the estimate at the nodes. The first is often the previous sample's last.
        cell, length, sign = first_cells[row], stop[k] - start[k], side[k]
        coefficients = load(estimate, cell)
        follows_on = start[k] == previous_stop and cell == previous_cell
        store(basis, 0, load(basis, last * LANES))
        volts[0] = volts[last]
        previous_stop, previous_cell = stop[k], cell
        for p in range(1 if follows_on else 0, last + 1):
            at_node = look_up(table, start[k] + length * places[p] - cell)
            store(basis, p * LANES, at_node)
            volts[p] = min(max(dot(at_node, coefficients) - centre, low), high)

        # Take the tangents. Their slopes add to the gain, and their constants leave the value.
        start_slope, start_constant = _tangent(at_start, sign * volts[0])
        stop_slope, stop_constant = _tangent(at_stop, sign * volts[last])
        gain = unit[k] + start_slope - stop_slope
        linear_value = value[k] - sign * (start_constant - stop_constant)
        for p in range(last + 1):
            slope, constant = _tangent(curve, volts[p])
            share = length * weights[p]
            if leak:
                share *= math.exp(leak * length * (places[p] - 1))
            slopes[p] = slope * share
            gain += slopes[p]
            linear_value -= constant * share
        slopes[0] += start_slope
        slopes[last] -= stop_slope

        tangent = load(plain_entries, row * LANES)
        for p in range(last + 1):
            tangent = scale_add(slopes[p], load(basis, p * LANES), tangent)
        normalisation = unit[k] / max(gain, _MIN_GAIN * unit[k])
        value[k] = linear_value * normalisation
        store(entries, row * LANES, scale(normalisation, tangent))
    value += centre * unit


@compiled
def _constant_inputs(
    value: Floats,
    unit: Floats,
    side: Signs,
    polynomials: tuple[Polynomial, Polynomial, Polynomial],
    low: float,
    high: float,
) -> Floats:
    """Return for each sample the constant input that would give its value, by Newton's method."""
    curve, at_stop, at_start = polynomials
    volts = value / unit
    for _ in range(_NEWTON_STEPS):
        for k in range(len(value)):
            x, sign = min(max(volts[k], low), high), side[k]
            slope, constant = _tangent(curve, x)
            stop_slope, stop_constant = _tangent(at_stop, sign * x)
            start_slope, start_constant = _tangent(at_start, sign * x)
            constant = constant * unit[k] + sign * (start_constant - stop_constant)
            gain = max((1 + slope) * unit[k] + start_slope - stop_slope, _MIN_GAIN * unit[k])
            volts[k] = (value[k] - constant) / gain
    return volts


@inlined
def _tangent(polynomial: Polynomial, x: float) -> tuple[float, float]:
    """Return the slope and the constant of a polynomial's tangent at ``x``."""
    # The polynomial is x q(x). Horner's rule gives q and its derivative.
    q = derivative = 0.0
    for n in range(len(polynomial) - 1, -1, -1):
        derivative = derivative * x + q
        q = q * x + polynomial[n]
    return q + derivative * x, -derivative * x * x
