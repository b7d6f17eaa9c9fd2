"""The options ``model`` and ``progress``, which the estimators have in common."""

import itertools
from collections.abc import Callable

from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.progress import Progress

MODELS = ("auto", "plain")  # with the terms that the data support, or with none


def require_model(model: str) -> None:
    """Raise `InputError` unless ``model`` is one of `MODELS`."""
    if model not in MODELS:
        raise InputError(f"The model {model!r} is unknown. {suggestion(str(model), MODELS)}")


def step_reporter(progress: Progress) -> Callable[[], None]:
    """Return a function for a fit to call at each step.

    The number of steps is not known ahead, so each one moves ``progress`` a twentieth of the way
    that is left.
    """
    steps = itertools.count()
    return lambda: progress(1 - 0.95 ** next(steps), "Fitting")
