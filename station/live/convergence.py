"""The paper's iteration as a lesson: how fast each relaxation closes in, and what a step does."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError
from station.live.curves import Polyline
from station.live.frame import ScreenFrame
from station.live.scene import Scene
from station.live.scene_decoding import SceneIterate
from station.live.view import MAX_ITERATIONS, View

RELAXATIONS = (0.5, 1.0, 1.3, 1.9)  # too short a step, the plain one, the paper's, and too long

_LAST_ITERATIONS = (20, 50, MAX_ITERATIONS)  # at which the curves may end
_MAX_PERIODS = 256  # Nyquist periods in the middle of the screen, over which the error is taken
_MIN_RESIDUAL = 1e-12  # a relative residual is raised to this, so that its logarithm is finite


@dataclass(frozen=True, eq=False)
class Convergence:
    """The error in dB against the iteration, from iteration 0.

    Attributes:
        curves: One for each relaxation, the view's among them. Conjugate gradients have no
            relaxation, and so only the view's curve.
        floor: The limit's error.
        against_input: Whether the error is that against the known input. Otherwise it is the
            relative residual.
    """

    curves: dict[float, Polyline] = field(default_factory=dict)
    floor: float = math.nan
    against_input: bool = True


def last_iteration(view: View) -> int:
    """Return where the curves and Play end: the first round count that reaches the view's."""
    return next(last for last in _LAST_ITERATIONS if last >= view.iterations)


def convergence_of(frame: ScreenFrame) -> Convergence:
    """Run the view's method on the middle of a picture, once for each relaxation."""
    if not (frame.scene and frame.scene.bandwidth):
        return Convergence()
    half = min(frame.duration, _MAX_PERIODS / (2 * frame.scene.bandwidth)) / 2
    view = frame.scene.view.chosen_only()
    scene = Scene(frame.scene.dataset, view, frame.centre - half, frame.centre + half)
    if not (scene.limit and scene.limit.valid_by_signal.any() and scene.diagnosis):
        return Convergence()
    relaxations = {view.relaxation} if view.method == "cg" else {view.relaxation, *RELAXATIONS}
    curves = {}
    with suppress(InputError):  # too much is asked of a dense method, which the picture says
        if first_estimate := scene.iterates(0):
            for relaxation in sorted(relaxations):
                later = scene.iterates(last_iteration(view), every=True, relaxation=relaxation)
                errors = _errors_db(scene, first_estimate + later)
                curves[relaxation] = Polyline(np.arange(float(len(errors))), errors)
    (floor,) = _errors_db(scene, [SceneIterate(scene.limit, scene.diagnosis.residual)])
    return Convergence(curves, float(floor), scene.input is not None)


def explain_iterate(view: View) -> str:
    """Return a few sentences on what the iterate on the screen is."""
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
        "orange curve closes in on the blue limit, the pseudo-inverse, and faster with more events."
    )


def _errors_db(scene: Scene, iterates: list[SceneIterate]) -> Floats:
    """Return each iterate's error against the input, or with no input its relative residual."""
    if errors := scene.errors([iterate.waveform for iterate in iterates]):
        return -np.array([scene.snr(error) for error in errors], np.float64)
    residuals = [iterate.residual for iterate in iterates]
    return 20 * np.log10(np.maximum(residuals, _MIN_RESIDUAL))
