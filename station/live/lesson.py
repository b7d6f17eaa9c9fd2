"""The paper's iteration as a lesson: what a step does, and how fast each relaxation closes in."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError
from station.live.curves import Polyline
from station.live.frame import ScreenFrame
from station.live.scene import Scene
from station.live.view import MAX_ITERATIONS, View

RELAXATIONS = (0.5, 1.0, 1.3, 1.9)  # too short a step, the plain one, the paper's, and too long

_LENGTHS = (20, 50, MAX_ITERATIONS)  # of the curves; the shortest that holds the iterate shown
_PERIODS = 256  # Nyquist periods in the middle of the screen, at most
_FLOOR = 1e-12  # a relative residual


@dataclass(frozen=True, eq=False)
class Convergence:
    """The error against the iteration, from iteration 0, in dB.

    Attributes:
        curves: One for each relaxation, the view's own among them. A method without one has one.
        floor: The same figure for the limit.
        against_input: Whether it is the error over the known input, or the relative residual.
    """

    curves: dict[float, Polyline] = field(default_factory=dict)
    floor: float = math.nan
    against_input: bool = True


def length_for(view: View) -> int:
    """Return how many iterations the curves have, which is also how far Play goes."""
    return next(length for length in _LENGTHS if length >= view.iterations)


def convergence_of(frame: ScreenFrame) -> Convergence:
    """Run the view's method on the middle of a picture, once for each relaxation."""
    if not (frame.scene and frame.scene.bandwidth):
        return Convergence()
    half = min(frame.span, _PERIODS / (2 * frame.scene.bandwidth)) / 2
    view = frame.scene.view.alone()
    scene = Scene(frame.scene.dataset, view, frame.centre - half, frame.centre + half)
    if not (scene.limit and scene.limit.valid_by_signal.any() and scene.diagnosis):
        return Convergence()

    def decibels(steps: list[tuple[Waveform, float]]) -> Floats:
        if errors := scene.errors([estimate for estimate, _ in steps]):
            return -np.array([scene.snr(error) for error in errors], np.float64)
        return 20 * np.log10(np.maximum([residual for _, residual in steps], _FLOOR))

    curves = {}
    with suppress(InputError):  # too much is asked of a dense method, which the picture says
        start = scene.iterates(0)
        compared = {view.relaxation, *(RELAXATIONS if view.method != "cg" else ())}
        for relaxation in sorted(compared) if start else ():
            levels = decibels(start + scene.iterates(length_for(view), True, relaxation))
            curves[relaxation] = Polyline(np.arange(float(len(levels))), levels)
    floor = float(decibels([(scene.limit, scene.diagnosis.residual)])[0])
    return Convergence(curves, floor, scene.input is not None)


def explanation(view: View) -> str:
    """Say what the iterate on the screen is."""
    if view.method is None:
        return "Every method ends at the limit: the signal in the band that fits the events best."
    if view.iterations == 0:
        return (
            "Iteration 0 is the first estimate, before any correction. Each interval between two "
            "events says one thing about the input, such as its mean there."
        )
    if view.method != "pocs":
        return "This method takes other steps than POCS, and ends at the same limit."
    if view.iterations == 1:
        return (
            "Iteration 1 corrects the estimate in each interval by what it lacks there, times λ, "
            "and then keeps only the band. The filter undoes a part of each correction."
        )
    return (
        "Each iteration corrects what the intervals still lack, and keeps only the band. The "
        "orange curve closes in on the blue limit, the pseudo-inverse. Denser events are faster."
    )
