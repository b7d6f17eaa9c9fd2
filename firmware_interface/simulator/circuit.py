"""One channel's analogue circuit, which is advanced a stretch of input at a time.

To simulate a new kind, write its kernel in `kernels`, and enter a function in `_EQUATIONS` that
gives the kernel's arguments. In those functions ``step`` is the length of a cell in seconds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from firmware_interface.model import Encoder, Floats, Signs, format_si
from firmware_interface.model.encoders import Asdm, Bipolar, Delta, IntegrateAndFire, Levels, Pwm
from firmware_interface.model.encoders.key import CENTRE, COUPLING
from firmware_interface.model.encoders.terms import Integrator
from firmware_interface.simulator import cells, kernels
from firmware_interface.simulator.bent import BentCircuit
from firmware_interface.support.errors import InputError

_MAX_EVENTS = 1 << 22  # in one stretch; a circuit that needs more is refused
_FIRST_CAPACITY = 1024  # events; the buffers grow whenever a stretch has more
_MAX_NOISE = 0.9  # the share of the threshold at which noise is clipped, to keep it positive


class _Equation(NamedTuple):
    """A kernel of `kernels` and its arguments, with one cell as the unit of time.

    Attributes:
        kernel: The compiled function.
        values: The circuit's values, which are the kernel's arguments after ``noise``.
        start: The kernel's state at time zero.
        integrates: Whether that state holds an integral and a time, which scale with the cell.
        sign: The pin's polarity for the kernel's positive events.
    """

    kernel: Callable[..., Any]
    values: tuple[float, ...]
    start: tuple[float, ...] = (0.0,) * kernels.STATE_SIZE
    integrates: bool = True
    sign: int = 1


def _integrate_and_fire(iaf: IntegrateAndFire, step: float) -> _Equation:
    bounds = -math.inf, iaf.threshold / step
    return _Equation(
        kernels.integrate_and_fire, (*bounds, iaf.bias, iaf.leak * step, iaf.refractory / step)
    )


def _bipolar(bipolar: Bipolar, step: float) -> _Equation:
    bounds = -bipolar.lower_threshold / step, bipolar.threshold / step
    others = bipolar.offset, bipolar.leak * step, bipolar.refractory / step
    return _Equation(kernels.integrate_and_fire, bounds + others)


def _asdm(asdm: Asdm, step: float) -> _Equation:
    if asdm.threshold is None:
        raise InputError("The ASDM's profile has no threshold. Add one to simulate it.")
    loop = asdm.threshold / step, asdm.bias, asdm.offset, asdm.leak * step
    delays = asdm.delay / step, asdm.falling_delay / step
    sign = -1 if asdm.inverted else 1
    # The pin starts low, so that its first edge rises.
    return _Equation(kernels.sigma_delta, loop + delays, (0.0, -1.0, -sign, 0.0), sign=sign)


def _levels(levels: Levels, step: float) -> _Equation:
    return _Equation(kernels.level_crossing, (levels.step, levels.first_level), integrates=False)


def _delta(delta: Delta, step: float) -> _Equation:
    rise, fall = delta.step_up, delta.falling_step
    if delta.inverted:  # a rise of the input then fires DOWN
        rise, fall = fall, rise
    values = rise, fall, delta.refractory / step
    return _Equation(kernels.delta_modulation, values, integrates=False, sign=delta.sign)


def _pwm(pwm: Pwm, step: float) -> _Equation:
    if pwm.frequency is None:
        raise InputError("The PWM's profile has no frequency. Add the carrier's to simulate it.")
    values = pwm.low, pwm.high, pwm.rising_share, pwm.frequency * step
    # The carrier starts at its top, where the pin is low.
    start = 0.0, pwm.rising_share % 1, -1.0, 0.0
    return _Equation(kernels.pulse_width_modulation, values, start, integrates=False)


_EQUATIONS: dict[str, Callable[[Any, float], _Equation]] = {
    "iaf": _integrate_and_fire,
    "bipolar": _bipolar,
    "asdm": _asdm,
    "levels": _levels,
    "delta": _delta,
    "pwm": _pwm,
}


def is_bent(encoder: Encoder) -> bool:
    """Return whether the circuit goes beyond the textbook's, and so needs `BentCircuit`."""
    has_terms = isinstance(encoder, Integrator) and bool(set(encoder.terms) - {CENTRE, COUPLING})
    return has_terms or encoder.extends in _EQUATIONS


def require_simulable(encoder: Encoder) -> None:
    """Raise `InputError` for a circuit that cannot be simulated."""
    _equation_of(encoder)


def _equation_of(encoder: Encoder, step: float = 1.0) -> _Equation:
    if encoder.extends in _EQUATIONS:
        return _Equation(kernels.sigma_delta, ())  # never run, since such a kind `is_bent`
    if encoder.kind not in _EQUATIONS:
        raise InputError(
            f"A {encoder.kind} encoder cannot be simulated. Use one of: {', '.join(_EQUATIONS)}."
        )
    return _EQUATIONS[encoder.kind](encoder, step)


class Circuit:
    """The state of one encoder. Its values may change from one stretch to the next.

    ``threshold_noise`` is the standard deviation of each threshold, as a fraction of it.
    """

    def __init__(self, encoder: Encoder, threshold_noise: float, rng: np.random.Generator) -> None:
        self._noise_size = threshold_noise
        self._rng = rng
        self._noise = np.zeros(0)
        self._capacity = _FIRST_CAPACITY
        self._state = np.array(_equation_of(encoder).start)
        self._bent = BentCircuit(encoder)

    def advance(
        self, encoder: Encoder, x: Floats, step: float, since: float = 0.0
    ) -> tuple[Floats, Signs]:
        """Run through the next stretch of input, and return the times and signs of its events.

        The times are seconds from the start of the stretch's first cell.

        Args:
            encoder: The circuit's values during this stretch.
            x: The input at even times, with the extra points at each end that `cells` needs.
            step: The seconds between those points, which is the length of a cell.
            since: The seconds from switching on to the start of the first cell.
        """
        while True:
            if is_bent(encoder):
                events = self._bent.advance(encoder, x, step, since, self._noise_draws())
            else:
                events = self._advance_textbook(encoder, cells.polynomials(x), step)
            if events:
                break
            if self._capacity >= _MAX_EVENTS:
                rate = self._capacity / (step * len(x))
                raise InputError(
                    f"The simulated circuit fires at over {format_si(rate, 'Hz', 1)}. "
                    "Raise its threshold or step, or lower the input."
                )
            self._capacity *= 4
        if self._noise_size:  # each event has used up one draw
            times, _ = events
            self._noise = self._noise[len(times) :]
        return events

    def _advance_textbook(
        self, encoder: Encoder, polynomials: Floats, step: float
    ) -> tuple[Floats, Signs] | None:
        """Run the kind's kernel. If its events do not fit, keep the state and return None."""
        equation = _equation_of(encoder, step)
        # The state is kept in seconds, since the next stretch may have cells of another length.
        unit = np.ones(kernels.STATE_SIZE)
        if equation.integrates:
            unit[[kernels.VOLTAGE, kernels.WAIT]] = step
        state = self._state / unit
        times, signs = np.empty(self._capacity), np.empty(self._capacity, np.int8)
        values = map(float, equation.values)
        count = equation.kernel(polynomials, state, times, signs, self._noise_draws(), *values)
        if count < 0:
            return None
        self._state = state * unit
        return times[:count] * step, equation.sign * signs[:count]

    def _noise_draws(self) -> Floats:
        """Return the threshold's relative error after each of the events to come."""
        if (missing := self._capacity - len(self._noise)) > 0:
            more = self._noise_size * self._rng.standard_normal(missing)
            self._noise = np.append(self._noise, np.clip(more, -_MAX_NOISE, _MAX_NOISE))
        return self._noise
