"""Reconstruction of a whole record of events."""

from collections.abc import Iterator
from typing import Literal

from numpy.typing import ArrayLike

from firmware_interface.model import Events, Profile
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction import options
from station.reconstruction.methods import Relaxation
from station.reconstruction.model_choice import task_for_record
from station.reconstruction.result import CompletedRecord, Reconstruction


@long_job
def reconstruct(
    events: Events | ArrayLike,
    profile: Profile,
    *,
    rate: float | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    band: tuple[float, float] | None = None,
    model: Literal["bandlimited", "smooth"] | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: options.Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    bounds: bool = False,
    quiet: bool = False,
    span: tuple[float, float] | None = None,
    first_edge: Literal["rising", "falling"] | None = None,
    progress: Progress = quietly,
) -> Reconstruction:
    """The input of a board, at whole multiples of ``1 / rate`` from the first event to the last.

    Args:
        events: What the board sent, or only its times in seconds.
        profile: Its model. With a mixing matrix the result has a column for each source.
        rate: Output samples a second; if left out, four times the highest frequency, or for the
            smooth model four times the rate of events.
        bandwidth: In Hz, in place of the profile's. With ``"auto"`` it is found from the events,
            and ``diagnosis.bandwidth`` has it. If no band suits them and no ``model`` is named,
            the smooth one is used, and a warning and ``diagnosis.model`` say so.
        band: The lowest and the highest frequency in Hz, for a band that does not start at zero.
            The events then have to keep up only with its width.
        model: ``smooth`` is for a signal with no band edge, and needs no bandwidth.
        method: ``auto`` gives the limit of POCS in linear time, and ``pocs`` an iterate. For short
            records there are also ``pinv``, ``cg``, ``frame``, ``kaczmarz``, ``random-kaczmarz``.
        iterations: How many steps an iterative method makes.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate, a `Waveform` or a function of seconds. It is zero if left
            out, or for level crossings their staircase.
        seed: For ``random-kaczmarz``.
        short_delay: Look less far to each side, which is quicker on short records and a little
            noisier.
        bounds: Add ``γ(S)``, ``‖S‖`` and the best relaxation to the diagnosis of a short record.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        span: A start and a stop in seconds, to get only that stretch of a longer record. Events
            up to 120 Nyquist periods beyond it are used with ``short_delay``, and 330 without.
        first_edge: That of an ASDM's edges that have no polarity. If it is left out, the record's
            first edge is taken to rise, and a warning says so.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        A `Waveform` with a ``diagnosis``.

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
    record = options.as_events(events)
    task = task_for_record(
        record,
        lambda: [record],
        profile,
        bandwidth=bandwidth,
        band=band,
        model=model,
        rate=rate,
        method=method,
        iterations=iterations,
        relaxation=relaxation,
        tolerance=tolerance,
        initial=initial,
        seed=seed,
        short_delay=short_delay,
        bounds=bounds,
        span=span,
        first_edge=first_edge,
    )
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
    initial: options.Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    span: tuple[float, float] | None = None,
    first_edge: Literal["rising", "falling"] | None = None,
) -> Iterator[Reconstruction]:
    """Each iterate of a method, from the first on.

    Args:
        events: What the board sent, or only its times in seconds.
        profile: Its model.
        rate: As for `reconstruct`, like all that follow.
        bandwidth: In Hz, in place of the profile's.
        method: Any but ``auto``.
        iterations: How many steps to make.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate.
        seed: For ``random-kaczmarz``.
        short_delay: Look less far to each side.
        span: A start and a stop in seconds, to get only that stretch.
        first_edge: That of an ASDM's edges that have no polarity.

    Returns:
        The iterates. Each diagnosis has the iterate's residual, and the warnings, which are not
        issued.

    Raises:
        InputError: As `reconstruct` does, or the record is too long to follow each iterate.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> first, second = station.iterates(events, profile, iterations=2)
        >>> second.diagnosis.residual < first.diagnosis.residual
        True
    """
    task = options.task_for_profile(
        profile,
        bandwidth=bandwidth,
        rate=rate,
        method=method,
        iterations=iterations,
        relaxation=relaxation,
        tolerance=tolerance,
        initial=initial,
        seed=seed,
        short_delay=short_delay,
        span=span,
        first_edge=first_edge,
    )
    return CompletedRecord.of_events(task, options.as_events(events)).iterates(task.method)
