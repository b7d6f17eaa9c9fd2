"""`reconstruct` and `iterates`, the entries for a record of events that is in memory.

The docstring of `reconstruct` describes the options that all entries of this package share.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from numpy.typing import ArrayLike

from firmware_interface.model import Events, Profile
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction.methods import Relaxation
from station.reconstruction.model_choice import task_for_record
from station.reconstruction.options import (
    Edge,
    Initial,
    ModelName,
    as_events,
    task_for_profile,
    task_options,
)
from station.reconstruction.result import CompletedRecord, Reconstruction


@long_job
def reconstruct(
    events: Events | ArrayLike,
    profile: Profile,
    *,
    rate: float | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    band: tuple[float, float] | None = None,
    model: ModelName | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    bounds: bool = False,
    quiet: bool = False,
    span: tuple[float, float] | None = None,
    first_edge: Edge | None = None,
    progress: Progress = quietly,
) -> Reconstruction:
    """Reconstruct a board's input from its events.

    The values lie at whole multiples of ``1 / rate``, from the first event to the last.

    Args:
        events: The board's events, or only their times in seconds.
        profile: The circuit's parameters. With a mixing matrix, the result has a column for each
            source.
        rate: Output values a second. The default is four times the highest frequency, or for the
            smooth model four times the rate of events.
        bandwidth: The highest frequency in Hz, in place of the profile's. With ``"auto"`` it is
            found from the events, and given in ``diagnosis.bandwidth``. If no band suits the events
            and no ``model`` is named, the smooth model is used, and a warning says so.
        band: The lowest and the highest frequency in Hz, for a band that does not start at zero.
            The events then have to keep up only with its width.
        model: ``"bandlimited"``, or ``"smooth"`` for a signal with no band edge. The smooth model
            needs no bandwidth.
        method: ``"auto"`` gives the limit of POCS in linear time, and ``"pocs"`` gives an iterate.
            For short records there are also ``"pinv"``, ``"cg"``, ``"frame"``, ``"kaczmarz"`` and
            ``"random-kaczmarz"``.
        iterations: How many steps an iterative method makes.
        relaxation: The size of a step: a number between 0 and 2, or one for each iteration. The
            default is 1.
        tolerance: The relative residual at which an iterative method stops.
        initial: The first estimate, as a `Waveform` or a function of seconds. The default is zero,
            or for level crossings the staircase between their levels.
        seed: Sets the order in which ``"random-kaczmarz"`` takes the samples.
        short_delay: Use fewer events to each side of a value. That is quicker on short records, and
            a little noisier.
        bounds: Add ``γ(S)``, ``‖S‖`` and the best relaxation to the diagnosis of a short record.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        span: A start and a stop in seconds, to get only that part of a longer record. Events up to
            450 Nyquist periods beyond it are used, or up to 120 with ``short_delay``.
        first_edge: ``"rising"`` or ``"falling"``, for an ASDM whose edges come with no polarity. By
            default the record's first edge is taken to rise, and a warning says so.
        progress: A function that is called with the fraction done and the activity. It may raise
            `Cancelled` to stop the work.

    Returns:
        A `Waveform` that also has a ``diagnosis`` and ``sigma``.

    Raises:
        InputError: There are too few events, they do not suit the profile, an option is wrong,
            or the result would be too large.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> signal = station.reconstruct(events, profile)
        >>> print(f"{signal.at(0.2):.3f} V")
        0.250 V
    """
    options = task_options(locals())
    record = as_events(events)
    task = task_for_record(record, lambda: [record], profile, **options)
    return CompletedRecord.of_events(task, record).result(quiet, progress)


def iterates(
    events: Events | ArrayLike,
    profile: Profile,
    *,
    rate: float | None = None,
    bandwidth: float | None = None,
    method: str = "pocs",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    span: tuple[float, float] | None = None,
    first_edge: Edge | None = None,
) -> Iterator[Reconstruction]:
    """Yield each iterate of a method, from the first on.

    The arguments are those of `reconstruct`, except that neither ``method`` nor ``bandwidth`` may
    be ``"auto"``. Each iterate's diagnosis has that iterate's residual. Warnings are kept in the
    diagnosis, and are not issued.

    Raises:
        InputError: As for `reconstruct`, or the record is too long to follow each iterate.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> first, second = station.iterates(events, profile, iterations=2)
        >>> second.diagnosis.residual < first.diagnosis.residual
        True
    """
    task = task_for_profile(profile, **task_options(locals()))
    return CompletedRecord.of_events(task, as_events(events)).iterates(task.method)
