"""What the fits to a waveform and to a generator share: the choices made around the solver."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import rankdata

from calibration.solver.equations import Equations, Measurement
from calibration.solver.parameters import Values, may_turn, turned, values_of, without_common_delay
from calibration.solver.robust import Solved, Solver
from firmware_interface.model import Encoder, Floats
from firmware_interface.support.progress import Progress

_FOLLOWS = 0.3  # the rank correlation from which events are taken to follow an input
_PARITY_WINDOW = 7


def step_reporter(progress: Progress) -> Callable[[], None]:
    """Progress for a fit, whose number of steps is not known ahead."""
    steps = itertools.count()
    return lambda: progress(1 - 0.95 ** next(steps), "Fitting")


def solve(
    nominal: Encoder,
    measurements: Sequence[Measurement],
    set_up: Values,
    unknown: Sequence[str],
    report_step: Callable[[], None],
) -> Solved:
    """Fit the circuit, and with it the ``unknown`` keys of the ``set_up``."""
    equations = Equations(nominal, measurements)
    start = values_of(nominal, equations.typical) | {"sine_gain": 1.0} | set_up
    keys = nominal.fitted_keys()
    if abs(agreement(nominal, measurements, set_up)) < _FOLLOWS:
        # Free keys would be fitted to the noise, with a threshold of zero as the best answer.
        few = [key for key in keys if nominal.schema()[key].from_one_level]
        held = [key for key in keys if key not in few]
        return replace(Solver(equations, start, report_step).solve(few, held), follows=False)

    def attempt(values: Values, free: Sequence[str]) -> Solved:
        return Solver(equations, values, report_step).solve([*unknown, *free])

    if any(measurement.shift for measurement in measurements):
        return without_common_delay(nominal, start, attempt)
    return attempt(start, keys)


def oriented(
    nominal: Encoder, measurements: Sequence[Measurement], set_up: Values, model: str
) -> Encoder:
    """The circuit with its input's sign as the events show it."""
    if not may_turn(nominal, model):
        return nominal
    sign = agreement(nominal, measurements, set_up)
    if abs(sign) < _FOLLOWS and not nominal.alternates:
        return nominal
    if abs(sign) < _FOLLOWS:
        # At one level an inversion looks like an offset, so only a level far from zero tells.
        rough_input, level = map(np.median, _rough_and_input(nominal, measurements, set_up))
        sign = float(rough_input * level) if abs(level) > 0.05 * nominal.full_scale else 0.0
    return turned(nominal) if sign < 0 else nominal


def agreement(encoder: Encoder, measurements: Sequence[Measurement], set_up: Values) -> float:
    """From -1 to 1, how closely the events follow the input; zero if that is constant."""
    rough_input, known = _rough_and_input(encoder, measurements, set_up)
    if np.ptp(known) <= 1e-6 * np.abs(known).max() or not np.ptp(rough_input):
        return 0.0
    # Ranks withstand wild intervals, and values a record that is mostly silence.
    ranked = np.corrcoef(rankdata(rough_input), rankdata(known))[0, 1]
    return float(max(ranked, np.corrcoef(rough_input, known)[0, 1], key=abs))


def with_parity_mended(encoder: Encoder, measurement: Measurement, set_up: Values) -> Measurement:
    """For an ASDM's edges that came with no polarity: each missed one swaps all the later ones."""
    intervals = measurement.intervals
    votes = intervals.rough_input(encoder) * _input(measurement, set_up) * intervals.usual()
    agrees = np.where(uniform_filter1d(votes, _PARITY_WINDOW) < 0, -1, 1)
    # The first edge is rising by definition, so the start of the record stays as it is.
    agrees *= -1 if votes[: 2 * _PARITY_WINDOW].sum() < 0 else 1
    swaps = np.append(False, np.diff(agrees) != 0)
    mended = replace(intervals, signs=(intervals.signs * agrees[:, None]).astype(np.int8))
    return replace(measurement, intervals=mended[~intervals.with_neighbours(swaps)])


def _rough_and_input(
    encoder: Encoder, measurements: Sequence[Measurement], set_up: Values
) -> tuple[Floats, Floats]:
    pairs = [
        np.array([m.intervals.rough_input(encoder), _input(m, set_up)])[:, m.intervals.usual()]
        for m in measurements
    ]
    rough_input, known = np.hstack(pairs)
    return rough_input, known


def _input(measurement: Measurement, set_up: Values) -> Floats:
    time = measurement.intervals.middle / (1 + set_up["clock_ppm"] * 1e-6)
    if measurement.wave is None:
        return np.full(len(time), measurement.level)
    shift = set_up[measurement.shift] if measurement.shift else 0.0
    return measurement.level + measurement.wave.at(time - shift)
