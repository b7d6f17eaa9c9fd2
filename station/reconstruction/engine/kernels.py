"""The compiled loops over samples. They release the GIL, and trust the indices that they are given.

Positions are in cells, shifted so that a sample at ``x`` touches the coefficients from
``floor(x)`` on. Sample ``k`` owns the rows from ``owned[k]`` up to ``owned[k + 1]``: one, unless it
reaches over `LONGEST` cells. Row ``i`` weighs the `LANES` coefficients from ``first[i]`` on.
"""

import math
from typing import Any

import numpy as np

from firmware_interface.model import Floats, Ints, Signs
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import LANES, LONGEST, PHASES, TERMS
from station.reconstruction.engine.lanes import (
    AHEAD,
    add_gram,
    dot,
    load,
    prefetch,
    scale,
    scale_add,
    spread,
    store,
)

Layout = tuple[Floats, Ints, Ints]  # the rows, ``owned`` and ``first``
Powers = tuple[float, ...]  # in a tuple, a polynomial's loop is unrolled

NARROW = -1  # stands for a row of the band that has no prior

_LEAST_GAIN = 0.05
_SERIES_TERMS = 12  # of (1 - exp(-z)) / z, which is then good to 4e-14
_SERIES_UP_TO = 0.5


@inlined
def _look_up(table: Floats, offset: float) -> Any:
    piece, fraction = _place(offset)
    return _polynomial(table, piece, fraction)


@inlined
def _place(position: float) -> tuple[int, float]:
    """Return the number of the polynomial piece that holds a position, and how far into it."""
    pieces = position * PHASES
    return int(pieces), pieces - np.floor(pieces)


@inlined
def _polynomial(table: Floats, piece: int, fraction: float) -> Any:
    index = piece * TERMS * LANES
    total = load(table, index + (TERMS - 1) * LANES)
    for term in range(TERMS - 2, -1, -1):
        total = scale_add(fraction, total, load(table, index + term * LANES))
    return total


@compiled
def intervals_in_cells(
    start: Floats, stop: Floats, scale: float, shift: float, leak: float
) -> tuple[Floats, Floats, Floats]:
    """Return the ends of intervals in cells, and what each keeps of one volt.

    ``leak`` is that of a cell. A series, which runs in vector instructions, stands in for the
    exponential wherever it is as exact.
    """
    low, high, kept = np.empty(len(start)), np.empty(len(start)), np.empty(len(start))
    for k in range(len(start)):
        low[k] = start[k] * scale + shift
    for k in range(len(start)):
        high[k] = stop[k] * scale + shift
        kept[k] = high[k] - low[k]
    if leak:
        for k in range(len(start)):
            share = 1.0
            for n in range(_SERIES_TERMS, 1, -1):
                share = 1 - leak * kept[k] * (1 / n) * share
            kept[k] *= share
        for k in range(len(start)):
            if abs(leak * (high[k] - low[k])) > _SERIES_UP_TO:
                kept[k] = math.expm1(leak * (low[k] - high[k])) / -leak
    return low, high, kept


@compiled
def lay_out(start: Floats, stop: Floats) -> tuple[Ints, Ints]:
    """``owned`` and ``first``. Neighbours that fit the same lanes get the same ``first``."""
    owned = np.empty(len(start) + 1, np.int64)
    count = 0
    for k in range(len(start)):
        owned[k] = count
        count += 1
        if stop[k] - start[k] > LONGEST - 1:
            count += (int(stop[k]) - int(start[k])) // LONGEST
    owned[-1] = count
    first, shared = np.empty(count, np.int64), -LANES
    for k in range(len(start)):
        if count == len(start):  # the usual case, with no branch to mispredict
            here, fits = int(start[k]), int(stop[k]) - shared <= LONGEST
            shared = first[k] = shared if fits else here
            continue
        if stop[k] - shared >= LONGEST + 1 or owned[k + 1] - owned[k] > 1:
            shared = int(start[k])
        for row in range(owned[k], owned[k + 1]):
            first[row] = shared + LONGEST * (row - owned[k])
    return owned, first


@compiled
def fill_intervals(
    rows: Floats,
    owned: Ints,
    first: Ints,
    table: Floats,
    intervals: tuple[Floats, Floats, Floats, float],
) -> None:
    """Rows of leaky integrals, from the table of the basis's leaky primitive.

    ``intervals`` has their starts, their stops, what each keeps of a volt, and the leak.
    """
    start, stop, unit, leak = intervals
    after, reached, at = spread(0.0), -1.0, -1
    # Each stop is placed a step ahead, so that the processor does not wait for the table's address.
    upcoming = _place(stop[0] if len(stop) else 0.0)
    for k in range(len(start)):
        (piece, fraction), upcoming = upcoming, _place(stop[np.uint64(min(k + 1, len(stop) - 1))])
        row = owned[k]
        if owned[k + 1] - row > 1:
            _fill_long(rows, first, row, owned[k + 1], table, start[k], stop[k], leak)
            continue
        cell = first[np.uint64(row)]
        again = start[k] == reached and cell == at
        before = after if again else _look_up(table, start[k] - cell)
        after, reached, at = _polynomial(table, piece - cell * PHASES, fraction), stop[k], cell
        store(rows, row * LANES, scale_add(leak * unit[k] - 1, before, after))


@inlined
def _fill_long(
    rows: Floats,
    first: Ints,
    begin: int,
    end: int,
    table: Floats,
    start: float,
    stop: float,
    leak: float,
) -> None:
    """Fill the rows of one interval that needs several."""
    for row in range(begin, end):
        low, high = max(start, first[row]), stop if row + 1 == end else first[row] + LONGEST
        before, after = _look_up(table, low - first[row]), _look_up(table, high - first[row])
        entries = scale_add(-math.exp(leak * (low - high)), before, after)
        store(rows, row * LANES, scale(math.exp(leak * (high - stop)), entries))


@compiled
def fill_nodes(
    rows: Floats, owned: Ints, first: Ints, table: Floats, nodes: Floats, shape: Floats
) -> None:
    """Rows of weighted sums of the signal's values. ``rows`` comes in as zeros."""
    for k in range(len(nodes)):
        for p in range(nodes.shape[1]):
            row = min(owned[k] + int(nodes[k, p] - first[owned[k]]) // LONGEST, owned[k + 1] - 1)
            values = _look_up(table, nodes[k, p] - first[row])
            store(rows, row * LANES, scale_add(shape[k, p], values, load(rows, row * LANES)))


@inlined
def _tangent(powers: Powers, x: float) -> tuple[float, float]:
    """The slope at ``x`` of a polynomial with no constant, and where that tangent meets zero."""
    value = slope = 0.0
    for n in range(len(powers) - 1, -1, -1):
        slope = slope * x + value
        value = value * x + powers[n]
    return value + slope * x, -slope * x * x


@compiled
def linearise(
    plain: Floats,
    rows: Floats,
    value: Floats,
    layout: tuple[Ints, Ints],
    table: Floats,
    intervals: tuple[Floats, Floats, Floats, Signs, float],
    rule: tuple[Floats, Floats],
    bend: tuple[Powers, Powers, Powers, float, float, float],
    coefficients: Floats,
) -> None:
    """Turn the rows and values of ``plain`` integrals into those of a `Bend`'s tangent.

    The tangent is taken at the signal with these coefficients. With none, and for a sample of
    several rows, it is taken at the constant that would give the sample. Each is scaled so that
    a volt adds to it what it adds to the plain integral.
    """
    (owned, first), (start, stop, unit, side, leak) = layout, intervals
    (places, weights), (curve, at_stop, at_start, low, high, centre) = rule, bend
    low, high = low - centre, high - centre
    value -= centre * unit  # until the end, the signal is counted from the centre
    last, basis = len(places) - 1, np.zeros(len(places) * LANES)
    seen, slopes = np.zeros(len(places)), np.empty(len(places))
    if not len(coefficients) or owned[-1] > len(start):
        level = value / unit
        for _ in range(3):
            for k in range(len(start)):
                x, sign = min(max(level[k], low), high), side[k]
                slope, constant = _tangent(curve, x)
                late, late_constant = _tangent(at_stop, sign * x)
                early, early_constant = _tangent(at_start, sign * x)
                constant = constant * unit[k] + sign * (early_constant - late_constant)
                gain = max((1 + slope) * unit[k] + early - late, _LEAST_GAIN * unit[k])
                level[k] = (value[k] - constant) / gain
    reached, at = -1.0, -1
    for k in range(len(start)):
        row, length, sign = owned[k], stop[k] - start[k], side[k]
        if not len(coefficients) or owned[k + 1] - row > 1:
            value[k] = level[k] * unit[k]
            for own in range(row, owned[k + 1] if len(coefficients) else 0):
                store(rows, own * LANES, load(plain, own * LANES))
            continue
        near, again = load(coefficients, first[row]), start[k] == reached and first[row] == at
        store(basis, 0, load(basis, last * LANES))
        seen[0], reached, at = seen[last], stop[k], first[row]
        for p in range(int(again), last + 1):
            values = _look_up(table, start[k] + length * places[p] - first[row])
            store(basis, p * LANES, values)
            seen[p] = min(max(dot(values, near) - centre, low), high)
        early, early_constant = _tangent(at_start, sign * seen[0])
        late, late_constant = _tangent(at_stop, sign * seen[last])
        total, rest = unit[k] + early - late, value[k] - sign * (early_constant - late_constant)
        for p in range(last + 1):
            slope, constant = _tangent(curve, seen[p])
            share = length * weights[p]
            if leak:
                share *= math.exp(leak * length * (places[p] - 1))
            slopes[p] = slope * share
            total, rest = total + slopes[p], rest - constant * share
        slopes[0] += early
        slopes[last] -= late
        entries = load(plain, row * LANES)
        for p in range(last + 1):
            entries = scale_add(slopes[p], load(basis, p * LANES), entries)
        inverse = unit[k] / max(total, _LEAST_GAIN * unit[k])
        value[k] = rest * inverse
        store(rows, row * LANES, scale(inverse, entries))
    value += centre * unit


@inlined
def _begin_row(band: Floats, j: int, table: Floats, number: int) -> None:
    """Set a row of the band to one of a table, or to a `NARROW` one of zeros."""
    stride = band.shape[1]
    if number == NARROW:
        for top in range(0, 2 * LANES, LANES):
            prefetch(band, j * stride + top + AHEAD)
            store(band, j * stride + top, spread(0.0))
    else:
        for top in range(0, stride, LANES):
            prefetch(band, j * stride + top + AHEAD)
            store(band, j * stride + top, load(table, number * stride + top))


@compiled
def accumulate(
    band: Floats,
    start: tuple[Floats, Ints],
    layout: Layout,
    weights: Floats,
    factor: float,
    value: Floats,
) -> Floats:
    """Add ``factor Σ weight row rowᵀ`` to a matrix that is kept as ``band[j, k] = N[j, j + k]``.

    ``start`` has a table, and for each of the band's rows the number of the one that it begins as;
    with no numbers the band keeps what it has. ``Σ weight value row`` is returned. Both are done on
    the way, since a pass through memory costs as much as the sums. A sample that is wider than the
    band must have no weight.
    """
    (rows, owned, first), stride, k = layout, band.shape[1], 0
    wide, right = np.zeros(stride + LANES), np.zeros(len(band))
    weight, begun = weights if factor == 1 else factor * weights, 0 if len(start[1]) else len(band)
    while k < len(weight):
        row, corner = owned[k], first[owned[k]] * stride
        while begun < min(first[row] + stride, len(band)):
            _begin_row(band, begun, start[0], start[1][begun])
            begun += 1
        count = owned[k + 1] - row
        if count > 1:
            if weight[k]:
                wide[:] = 0
                for i in range(count):
                    total = scale_add(1.0, load(rows, (row + i) * LANES), load(wide, i * LONGEST))
                    store(wide, i * LONGEST, total)
                size = LANES + (count - 1) * LONGEST
                right[first[row] : first[row] + size] += weights[k] * value[k] * wide[:size]
                for i in range(size):
                    for j in range(0, size - i, LANES):
                        at = corner + i * stride + j
                        total = scale_add(weight[k] * wide[i], load(wide, i + j), load(band, at))
                        store(band, at, total)
            k += 1
            continue
        # Rows with the same lanes are summed in registers, and share one pass over the band.
        end = k + 1
        while end < len(weight) and first[owned[end]] == first[row]:
            if owned[end + 1] - owned[end] > 1:
                break
            end += 1
        add_gram(band, stride, rows[row - k :], weight, first[row], k, end - k)
        total = load(right, first[row])
        for i in range(k, end):
            prefetch(rows, (row - k + i) * LANES + AHEAD)
            total = scale_add(weights[i] * value[i], load(rows, (row - k + i) * LANES), total)
        store(right, first[row], total)
        k = end
    for j in range(begun, len(band)):
        _begin_row(band, j, start[0], start[1][j])
    return right


@inlined
def sample_of(rows: Floats, owned: Ints, first: Ints, coefficients: Floats, k: int) -> float:
    """Return one sample of the signal with these coefficients."""
    row = owned[np.uint64(k)]
    prefetch(rows, row * LANES + AHEAD)
    total = dot(load(rows, row * LANES), load(coefficients, first[np.uint64(row)]))
    while row + 1 < owned[np.uint64(k + 1)]:
        row += 1
        total += dot(load(rows, row * LANES), load(coefficients, first[np.uint64(row)]))
    return float(total)


@compiled
def gather(rows: Floats, owned: Ints, first: Ints, coefficients: Floats) -> Floats:
    """The samples of the signal with these coefficients."""
    out = np.empty(len(owned) - 1)
    for k in range(len(out)):
        out[k] = sample_of(rows, owned, first, coefficients, k)
    return out


@compiled
def fit(
    layout: Layout, weight: Floats, value: Floats, coefficients: Floats
) -> tuple[Floats, Floats, float, float]:
    """Return the residuals, their weighted squares, and the sum and the largest of those."""
    rows, owned, first = layout
    residuals, misfits = np.empty(len(value)), np.empty(len(value))
    total = worst = 0.0
    for k in range(len(value)):
        residual = value[k] - sample_of(rows, owned, first, coefficients, k)
        misfit = residual * residual * weight[k]
        residuals[k], misfits[k] = residual, misfit
        total, worst = total + misfit, max(worst, misfit)
    return residuals, misfits, total, worst


@compiled
def moments(weight: Floats, unit: Floats, value: Floats) -> tuple[float, float, float]:
    """Return the samples' total weight, their mean in volts, and their scatter about that."""
    time = total = squares = 0.0
    middle = len(value) // 2
    # The sums are taken about a rough mean, so that a large offset costs no digits.
    rough = value[middle] / unit[middle] if len(value) and unit[middle] else 0.0
    for k in range(len(value)):
        rest = value[k] - rough * unit[k]
        time += weight[k] * unit[k] * unit[k]
        total += weight[k] * unit[k] * rest
        squares += weight[k] * rest * rest
    shift = total / time if time else 0.0
    return time, rough + shift, max(squares - shift * total, 0.0)


@compiled
def scatter(rows: Floats, owned: Ints, first: Ints, values: Floats, size: int) -> Floats:
    """The transpose of `gather`."""
    out, total, at = np.zeros(size), spread(0.0), 0
    for k in range(len(values)):
        for row in range(owned[k], owned[k + 1]):
            if first[row] != at:
                store(out, at, scale_add(1.0, total, load(out, at)))
                total, at = spread(0.0), first[row]
            total = scale_add(values[k], load(rows, row * LANES), total)
    store(out, at, scale_add(1.0, total, load(out, at)))
    return out


@inlined
def value_at(table: Floats, coefficients: Floats, position: float) -> float:
    """Return the signal at one position."""
    first = int(position)
    return float(dot(_look_up(table, position - first), load(coefficients, first)))


@compiled
def evaluate(table: Floats, coefficients: Floats, start: float, step: float, count: int) -> Floats:
    """The signal at evenly spaced positions."""
    out = np.empty(count)
    upcoming = _place(start)
    for k in range(count):
        (piece, fraction), upcoming = upcoming, _place(start + (k + 1) * step)
        values = _polynomial(table, piece % PHASES, fraction)
        out[k] = dot(values, load(coefficients, piece // PHASES))
    return out


@compiled
def evaluate_at(table: Floats, coefficients: Floats, positions: Floats) -> Floats:
    """The signal at any positions."""
    out = np.empty(len(positions))
    for k in range(len(out)):
        out[k] = value_at(table, coefficients, positions[k])
    return out
