"""One channel's analogue circuit, advanced a stretch of input at a time.

Each kind of encoder that can be simulated has one entry in `_EQUATIONS`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from firmware_interface.model import Encoder, Floats, Signs
from firmware_interface.model.encoders import Asdm, Bipolar, Delta, IntegrateAndFire, Levels, Pwm
from firmware_interface.model.encoders.key import CENTRE, COUPLING
from firmware_interface.model.encoders.terms import Integrator
from firmware_interface.simulator import cells, kernels
from firmware_interface.simulator.bent import BentCircuit
from firmware_interface.support.errors import InputError

_MAX_EVENTS = 1 << 22  # in one stretch
_MAX_NOISE = 0.9  # of the threshold, which must stay positive


class _Equation(NamedTuple):
    """A kernel of `kernels` and its values, with one cell as the unit of time.

    Attributes:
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
    return _Equation(kernels.fire, (*bounds, iaf.bias, iaf.leak * step, iaf.refractory / step))


def _bipolar(bipolar: Bipolar, step: float) -> _Equation:
    bounds = -bipolar.lower_threshold / step, bipolar.threshold / step
    rest = bipolar.offset, bipolar.leak * step, bipolar.refractory / step
    return _Equation(kernels.fire, bounds + rest)


def _asdm(asdm: Asdm, step: float) -> _Equation:
    if asdm.threshold is None:
        raise InputError("The ASDM's profile has no threshold. Add one to simulate it.")
    loop = asdm.threshold / step, asdm.bias, asdm.offset, asdm.leak * step
    delays = asdm.delay / step, asdm.falling_delay / step
    sign = -1 if asdm.inverted else 1
    # The pin starts low, so that its first edge rises.
    return _Equation(kernels.modulate, loop + delays, (0.0, -1.0, -sign, 0.0), sign=sign)


def _levels(levels: Levels, step: float) -> _Equation:
    return _Equation(kernels.cross, (levels.step, levels.first_level), integrates=False)


def _delta(delta: Delta, step: float) -> _Equation:
    rise, fall = (delta.step_up, delta.falling_step)[:: delta.sign]
    values = rise, fall, delta.refractory / step
    return _Equation(kernels.follow, values, integrates=False, sign=delta.sign)


def _pwm(pwm: Pwm, step: float) -> _Equation:
    if pwm.frequency is None:
        raise InputError("The PWM's profile has no frequency. Add the carrier's to simulate it.")
    values = pwm.low, pwm.high, pwm.rising_share, pwm.frequency * step
    # The carrier starts at its top, where the pin is low.
    start = 0.0, pwm.rising_share % 1, -1.0, 0.0
    return _Equation(kernels.compare, values, start, integrates=False)


_EQUATIONS: dict[str, Callable[[Any, float], _Equation]] = {
    "iaf": _integrate_and_fire,
    "bipolar": _bipolar,
    "asdm": _asdm,
    "levels": _levels,
    "delta": _delta,
    "pwm": _pwm,
}


def is_bent(encoder: Encoder) -> bool:
    """Whether it needs more than the textbook's equation."""
    has_terms = isinstance(encoder, Integrator) and bool(set(encoder.terms) - {CENTRE, COUPLING})
    return has_terms or encoder.extends in _EQUATIONS


def equation_of(encoder: Encoder, step: float = 1.0) -> _Equation:
    """Raises `InputError` for a circuit that cannot be simulated."""
    if encoder.extends in _EQUATIONS:
        return _Equation(kernels.modulate, ())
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
        self._noise_size, self._rng = threshold_noise, rng
        self._noise = np.zeros(0)
        self._room = 1024
        self._state = np.array(equation_of(encoder).start)
        self._bent = BentCircuit(encoder)

    def advance(
        self, encoder: Encoder, x: Floats, step: float, since: float = 0.0
    ) -> tuple[Floats, Signs]:
        """The events from the start of the cells of ``step`` seconds that the samples ``x`` give.

        That start lies ``since`` seconds after switching on.
        """
        while True:
            if is_bent(encoder):
                events = self._bent.advance(encoder, x, step, since, self._draws())
            else:
                events = self._textbook(encoder, cells.polynomials(x), step)
            if events:
                break
            if self._room >= _MAX_EVENTS:
                rate = self._room / (step * len(x))
                raise InputError(
                    f"The simulated circuit fires over {rate:.0e} times a second. "
                    "Raise its threshold or step, or lower the input."
                )
            self._room *= 4
        self._noise = self._noise[len(events[0]) if self._noise_size else 0 :]
        return events

    def _textbook(self, encoder: Encoder, x: Floats, step: float) -> tuple[Floats, Signs] | None:
        kernel, values, _, integrates, sign = equation_of(encoder, step)
        unit = np.ones(kernels.STATE_SIZE)
        if integrates:
            unit[[kernels.VOLTAGE, kernels.WAIT]] = step
        state, times, signs = (
            self._state / unit,
            np.empty(self._room),
            np.empty(self._room, np.int8),
        )
        if (count := kernel(x, state, times, signs, self._draws(), *map(float, values))) < 0:
            return None
        self._state = state * unit
        return times[:count] * step, sign * signs[:count]

    def _draws(self) -> Floats:
        """The threshold's error after each of the events to come."""
        if (missing := self._room - len(self._noise)) > 0:
            more = self._noise_size * self._rng.standard_normal(missing)
            self._noise = np.append(self._noise, np.clip(more, -_MAX_NOISE, _MAX_NOISE))
        return self._noise
