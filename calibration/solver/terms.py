"""The terms that a fit looks for, and how large each may be.

"Adding a term" in ``docs/CONTRIBUTING.md`` lists the files that a new term changes. Once the
circuit has its keys, the fit takes their derivatives by differences, and needs only this:

1. Give the term a line in `_SEARCHED_TERMS`.
2. Give each of its keys a width in `term_priors`, which is the standard deviation of a normal prior
   about zero. The term is then fitted where the data support it. Its keys are in the covariance,
   and so in ``sigma``, even where they do not.
3. If it acts only at an interval's ends, as a change of the threshold does, add it to `LATE_TERMS`.

The search judges each term by one linear step, from keys that are zero at first. A key that acts
far from linearly, such as a time constant, may stay near zero while other terms stand in for it.

A term that filters the input also needs its derivative in
`firmware_interface.model.equations.front_end`, a place among the `_FILTER_KEYS` of `problem` and
the filters of `firmware_interface.model.propagation`, and a step of decoding that undoes it.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from calibration.solver.least_squares import Freedom, all_free
from calibration.solver.parameters import Unknown
from calibration.solver.problem import Problem
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.model.equations import FURTHER_DERIVATIVES, FURTHER_POWERS

# A term of the set-up and not of the circuit: the reference's time axis runs at another rate.
STRETCH = "reference's clock"

# A term's *forms* are the sets of its keys that may be free together, from the simplest on. An
# input curve has the forms (curve2), (curve2, curve3), and so on.
Forms = Mapping[str, tuple[Freedom, ...]]


class _TermKeys(NamedTuple):
    """A term's keys in the order in which they are freed, and how many its simplest form has."""

    keys: tuple[str, ...]
    min_count: int = 1


# The input pole is not here. At zero it equals a delay, so no linear step can find it, and
# `calibration.fits.known_input` tries it from a start of its own.
_SEARCHED_TERMS = {
    terms.CURVE: _TermKeys(("curve2", "curve3", "curve4", "curve5")),
    # The first power at an interval's end is a mere delay or rest, so it never comes by itself.
    terms.SLOPE: _TermKeys(("slope1", "slope2", "slope3", "slope4"), min_count=2),
    terms.RESET: _TermKeys(("reset1", "reset2", "reset3", "reset4"), min_count=2),
    terms.MEMORY: _TermKeys(("memory",)),
    terms.DRIFT: _TermKeys(("drift", "offset_drift")),
    terms.LATENCY: _TermKeys(("latency",)),
    COUPLING: _TermKeys(("input_corner",)),
    STRETCH: _TermKeys(("stretch_ppm",)),
}

# These terms join the search only once the others have settled. Together they can nearly cancel,
# or mimic a pole, and far from the truth they lead a fit astray.
LATE_TERMS = (terms.SLOPE, terms.RESET, terms.MEMORY, terms.DRIFT)

_NEVER_NEGATIVE = ("input_tau", "input_corner")
_CRYSTAL_TOLERANCE_PPM = 100.0
_TRUNCATION_TICKS = 0.6  # the width of the narrow prior on a latency; see `forms_of`


def term_priors(problem: Problem, drive: float, lag: float = 0.0) -> dict[str, Unknown]:
    """Return the prior of every unknown that belongs to a term which this kind can have.

    Each is expected to be zero, with a width that circuits which people build show. A curve may
    bend by a third at the end of the range, an end of an interval may move by a tenth of it, and a
    filter may sit within the band. Widths follow from the problem's own scales, so that the units
    do not matter. What the data cannot rule out keeps this width in the covariance.

    Args:
        problem: The equations, which give the input's swing in volts, the usual interval in
            seconds, and the bandwidth.
        drive: The volts that take the integrator to its threshold in that interval.
        lag: The seconds by which the events follow the input. A filter may be as slow as that.
    """
    swing, interval = problem.swing, problem.interval
    omega = 2 * math.pi * problem.bandwidth
    duration = float(problem.rows.time.max() - problem.rows.time.min())

    widths = {}
    curve_powers = {f"curve{power}": power for power in range(2, 6)} | FURTHER_POWERS
    for name, power in curve_powers.items():
        widths[name] = (0.3 if power < 4 else 0.1) / swing ** (power - 1)
    for power in range(1, 5):
        widths[f"slope{power}"] = widths[f"reset{power}"] = 0.1 * interval / swing ** (power - 1)
    for name, order in FURTHER_DERIVATIVES.items():
        widths[name] = max(0.3 / omega**order, abs(lag) ** order)
    widths |= {
        "memory": 0.05 * drive,
        "drift": 0.02 / duration,
        "offset_drift": 0.02 * drive / duration,
        "latency": max(interval, math.pi / omega),
        "input_tau": max(interval, 3 / omega),
        "input_corner": 0.05 * problem.bandwidth,
    }

    possible = {*problem.encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES}
    priors = {
        name: Unknown(0.0, width, width, lowest=0.0 if name in _NEVER_NEGATIVE else -math.inf)
        for name, width in widths.items()
        if name in possible
    }
    priors["stretch_ppm"] = Unknown(0.0, _CRYSTAL_TOLERANCE_PPM, _CRYSTAL_TOLERANCE_PPM)
    return priors | dict.fromkeys(problem.charge_names, Unknown(0.0, swing, swing))


def forms_of(problem: Problem, unknowns: Mapping[str, Unknown], barred: Collection[str]) -> Forms:
    """Return the forms of each term whose keys are among the unknowns, but for the ``barred``."""
    forms: dict[str, tuple[Freedom, ...]] = {}
    for term, (keys, min_count) in _SEARCHED_TERMS.items():
        if term not in barred and keys[0] in unknowns:
            forms[term] = tuple(all_free(keys[:count]) for count in range(min_count, len(keys) + 1))
    if terms.LATENCY in forms:
        # A counter that truncates is half a tick early. That is likely however little it shows, so
        # the latency gets a further form with a narrow prior, which costs little evidence.
        share = _TRUNCATION_TICKS * problem.tick / unknowns["latency"].width
        forms[terms.LATENCY] = ({"latency": min(share, 1.0)}, *forms[terms.LATENCY])
    return forms


def shareable_keys(free: Collection[str]) -> tuple[str, ...]:
    """Return those of a fit's free keys that a chip may give to a channel which lacks them.

    A coupling capacitor's is not among them, since it would cost that channel its DC.
    """
    keys = [
        key for term, entry in _SEARCHED_TERMS.items() if term != COUPLING for key in entry.keys
    ]
    return tuple(key for key in (*keys, "input_tau") if key in free)
